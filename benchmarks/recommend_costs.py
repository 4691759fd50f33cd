"""What one recommendation costs: after a removal, among many users, and through Kafka."""

import json
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.loaded_app import LoadedApp, loaded_app
from benchmarks.measure import Results, race, timed
from dynsim import SimilarityIndex
from dynsim.local.broker import Broker
from tests.support.released import NO_HISTORY, released_environment

_BURST = 500


def _costs(results: Results, title: str, events: data.Stream) -> None:
    builds = {keep: partial(events.index, keep_items=keep) for keep in (False, True)}
    seconds, index = race(builds, 3), builds[True]()
    more_bytes = index.usage().bytes - builds[False]().usage().bytes
    waits = []
    for row in np.random.default_rng(0).choice(len(events.users), 2000, replace=False).tolist():
        user, item = int(events.users[row]), int(events.items[row])
        started = time.perf_counter()
        index.remove(user, item)
        index.recommend(user)
        waits.append(1000 * (time.perf_counter() - started))
    row = {
        "Data": title,
        "Removal to answer, median ms": median(waits),
        "99%, ms": float(np.percentile(waits, 99)),
        "More bytes for a held item": more_bytes / len(events.users),
        "Updates take, times as long": seconds[True] / seconds[False],
    }
    results.row("keep items", row)
    if title == "Gowalla":
        results.target("Milliseconds from a removal to the answer, Gowalla", median(waits), most=1)


def _median_wait(index: SimilarityIndex, users: list[int]) -> float:
    return 1000 * median(timed(partial(index.recommend, user))[0] for user in users)


def _growth(results: Results) -> None:
    indexes = {users: data.skewed(users).index(keep_items=True) for users in (10**5, 10**6)}
    rng = np.random.default_rng(0)
    rounds = [
        [
            _median_wait(index, rng.integers(users, size=300).tolist())
            for users, index in indexes.items()
        ]
        for _ in range(7)
    ]
    few, many = np.median(rounds, axis=0).tolist()
    for users, wait in zip(indexes, (few, many), strict=True):
        results.row("recommend growth", {"Skewed users": users, "Median ms": wait})
    results.target("One recommend, a million skewed users over 100,000", many / few, most=2.5)


def _rate_of_a_burst(loaded: LoadedApp, users: np.ndarray, number: int) -> float:
    asked = np.random.default_rng(number).choice(users, _BURST, replace=False).tolist()
    queries = {f"{number}-{user}": {"type": "recommend", "user": user} for user in asked}
    started = time.perf_counter()
    for name, query in queries.items():
        loaded.app.produce(json.dumps(query | {"id": name}).encode(), topic="queries")
    loaded.app.flush()
    assert sum(done["pairs"] for done in loaded.dones(queries)) > 19 * _BURST
    return _BURST / (time.perf_counter() - started)


def _bursts(results: Results, events: data.Stream) -> None:
    """The release of format 2 asks each query by itself, and so shows what batches gain."""
    if (unbatched := released_environment(2)) is None:
        raise SystemExit(NO_HISTORY)
    users = np.unique(events.users)
    with ExitStack() as stack:
        broker = stack.enter_context(
            Broker(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        )
        new, old = (
            stack.enter_context(loaded_app(broker, events, keep_items=True, environment=each))
            for each in (None, unbatched)
        )
        rounds = [[_rate_of_a_burst(app, users, n) for app in (new, old)] for n in range(4)]
        alone = median(new.seconds_for("recommend", user=user) for user in users[:15].tolist())
    rate, before = np.median(rounds[1:], axis=0).tolist()
    results.row(
        "recommend bursts", {"In a burst, queries a second": rate, "Seconds for one alone": alone}
    )
    results.target("A burst of recommend through Kafka, over one by one", rate / before, least=10)


def run(results: Results, folder: Path | None) -> None:
    for title, _, path in data.real_files(folder):
        if title in ("Last.fm", "MovieLens", "Gowalla"):
            _costs(results, title, events := data.read_real(path))
        if title == "Gowalla":
            _bursts(results, events)
    _costs(results, "Skewed, 100,000 users", data.skewed(100_000))
    _growth(results)
