"""Parts a log into what a method may learn, and what it must foretell."""

import math
import random
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from dynsim.core.config import whole_number
from dynsim.core.evaluation.log import Log, Profiles
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt

SplitName = Literal["time", "last", "random", "replay"]

_TEST_SHARE = 0.2


class Round(NamedTuple):
    """A method learns these rows of the log, and is then asked for these users' test items."""

    learnt: Array
    wanted: Profiles


def split_log(
    log: Log, name: SplitName | None, test: Log | None, seed: int, max_users: int | None = None
) -> tuple[Log, list[Round]]:
    """A split by time also puts the log in order of time. Rows of one moment keep their order."""
    if name is not None and name not in get_args(SplitName):
        raise InputError(
            f"the split must be one of {', '.join(get_args(SplitName))}, not {excerpt(name)}"
        )
    if name and test:
        raise InputError("give either a split or the test rows, and not both")
    rng = random.Random(seed)
    if test:
        rounds = _holding_out(log, test.profiles())
    elif name == "random" or (name is None and log.times is None):
        rounds = _holding_out(log, _random_share(log.profiles(), rng))
    elif log.times is None:
        raise InputError(
            f"the split {name} needs the events' times, and there are none; give them "
            "(--time-field names a file's), or use the split random"
        )
    else:
        log = log.take(np.argsort(log.times, kind="stable"))
        rounds = _BY_TIME[name or "time"](log)
    users = sorted({user for each in rounds for user in each.wanted})
    if not users:
        raise InputError(
            f"there is nothing to test on: of {len(log.ops):,} events, no add was held out"
        )
    if max_users is not None and whole_number("max_users", max_users, 1, 2**53) < len(users):
        judged = set(rng.sample(users, max_users))
        rounds = [
            Round(r.learnt, {u: r.wanted[u] for u in r.wanted if u in judged}) for r in rounds
        ]
    return log, rounds


def _holding_out(log: Log, wanted: Profiles) -> list[Round]:
    return [Round(log.rows_without(wanted), wanted)]


def _random_share(profiles: Profiles, rng: random.Random) -> Profiles:
    """It rounds at random, so that users of few items are judged as often as they should be."""
    wanted = {}
    for user in sorted(profiles):
        if count := math.floor(_TEST_SHARE * len(profiles[user]) + rng.random()):
            wanted[user] = set(rng.sample(sorted(profiles[user]), count))
    return wanted


def _first_test_row(log: Log) -> int:
    """Events of one moment are not parted."""
    assert log.times is not None
    if not len(times := log.times):
        return 0
    if times[0] == times[-1]:
        raise InputError("all events have one time, so none is later; use the split random")
    moment = max(times[int((1 - _TEST_SHARE) * len(times))], times[0] + 1)
    return int(np.searchsorted(times, moment))


def _at_one_time(log: Log) -> list[Round]:
    cut = _first_test_row(log)
    before = log.take(slice(cut)).profiles()
    gained = ((user, items - before.get(user, set())) for user, items in log.profiles().items())
    return [Round(np.arange(cut), {user: items for user, items in gained if items})]


def _asking_before(log: Log, asked: Array, learnt: Array) -> list[Round]:
    """A round for each asked row, which learns what is left of the rows before it."""
    parts = np.split(learnt, np.searchsorted(learnt, asked))
    return [
        Round(part, {log.users[row]: {log.items[row]}})
        for part, row in zip(parts, asked.tolist(), strict=False)
    ]


def _at_each_users_last(log: Log) -> list[Round]:
    adds = log.new_adds()
    last = dict(zip(log.users[adds].tolist(), adds.tolist(), strict=True))
    wanted = {user: {str(log.items[row])} for user, row in last.items()}
    return _asking_before(log, np.array(sorted(last.values()), np.int64), log.rows_without(wanted))


def _replaying(log: Log) -> list[Round]:
    adds = log.new_adds()
    return _asking_before(log, adds[adds >= _first_test_row(log)], np.arange(len(log.ops)))


_BY_TIME: dict[str, Callable[[Log], list[Round]]] = {
    "time": _at_one_time,
    "last": _at_each_users_last,
    "replay": _replaying,
}
