"""Many `recommend` queries, asked of the shards as one. Only a coordinator makes these.

It fetches the askers' items, counts their holders, finds the voters, fetches their items, and
counts the holders of those. C then ranks them as it does in one table, and the winners are named.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self, TypeVar

import msgspec
import numpy as np

from dynsim.core.native import Array, lib
from dynsim.core.queries.item_requests import (
    HASHES_PER_REQUEST,
    CountHolders,
    NameItems,
    ReadHeld,
    asked_items,
    count_holders,
    gather,
    name_items,
)
from dynsim.core.queries.items import item_bytes
from dynsim.core.queries.protocol import (
    Ask,
    Query,
    ReadyRows,
    Run,
    Steps,
    fetch,
)
from dynsim.core.queries.voter_requests import (
    TOO_MANY,
    FindVotersOfEach,
    ReadHeldIfFew,
    ReadHoldings,
    decode_holdings,
    decode_voters,
    shards_of_hashes,
)
from dynsim.core.recommend.kept_items import HASH, distinct, hashes_of, places_among
from dynsim.core.recommend.model import Model
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.core.recommend.recommender import Holdings, Question, Recommender

T = TypeVar("T")

MOST_ASKERS = 500
_BATCHES_AT_ONCE, _SMALL_BATCHES_AT_ONCE = 2, 16
_ASKED_PER_STEP = 30_000  # with their holders and the askers' names, they fit a record
_ENTRIES_PER_STEP = 2_000_000
_WINNERS_PER_STEP = 100_000
_SPARE_DEVIATIONS, _SPARE_VOTERS = 4, 8


class Asker(msgspec.Struct, array_like=True):
    """One query of a batch. Its user is "" if it gave items."""

    user: str
    items: list[str]
    exclude: list[str]
    top_k: int
    model: Model


class Answered(NamedTuple):
    """A row for the asker at this place in the batch. Their last has no item."""

    place: int
    item: str
    score: float


@dataclasses.dataclass
class _Case:
    """One asker, on the way to an answer."""

    place: int
    user: str
    question: Question
    asked: Array
    holders: Array = dataclasses.field(init=False)  # of the asked items
    voters: Array = dataclasses.field(init=False)

    @classmethod
    def of(cls, place: int, asker: Asker, held: dict[str, bytes], seed: int) -> Self:
        items = held[asker.user] if asker.user else hashes_of(asker.items, seed)
        question = Question(asker.model, asker.top_k, items, hashes_of(asker.exclude, seed))
        return cls(place, asker.user, question, asked_items(items))

    @property
    def entries(self) -> Array:
        """About how many items each voter will give."""
        sizes = self.voters["size"].astype(np.int64)
        return np.minimum(sizes, lib.DS_SAMPLED_ITEMS) if self.question.model.is_ridge else sizes


class RecommendBatch(Query[None], kw_only=True, tag="recommend-batch"):
    """Those who need much memory go last, one at a time, so that their failure stops no other."""

    FORMAT = 3
    REQUESTS = (ReadHeldIfFew, ReadHeld, CountHolders, FindVotersOfEach, ReadHoldings, NameItems)

    askers: list[Asker]

    @property
    def share(self) -> float:
        return max(len(self.askers) / MOST_ASKERS / _BATCHES_AT_ONCE, 1 / _SMALL_BATCHES_AT_ONCE)

    def steps(self, run: Run) -> Steps:
        users, seed = [each.user for each in self.askers if each.user], run.config.seed
        held = (yield from fetch(ReadHeldIfFew(users), run)) if users else {}
        large = {n: each for n, each in enumerate(self.askers) if held.get(each.user) == TOO_MANY}
        small = (
            _Case.of(n, each, held, seed) for n, each in enumerate(self.askers) if n not in large
        )
        work, heavy = _Work(run), list[_Case]()
        for cases in _in_groups(small, lambda case: len(case.asked), _ASKED_PER_STEP):
            yield from work.find_voters(cases)
            by_model: dict[bool, list[_Case]] = {True: [], False: []}
            for case in cases:
                is_heavy = case.entries.sum() > _ENTRIES_PER_STEP
                (heavy if is_heavy else by_model[case.question.model.is_ridge]).append(case)
            for alike in filter(None, by_model.values()):
                yield from work.answer(alike)
        for case in heavy:
            yield from work.answer([case])
        for place, asker in large.items():
            yield Ask(ReadHeld([asker.user]), lambda reply: held.update(reply.by_user))
            yield from work.find_voters(cases := [_Case.of(place, asker, held, seed)])
            del held[asker.user]
            yield from work.answer(cases)


class _Work:
    def __init__(self, run: Run) -> None:
        self._run, self._recommender = run, Recommender()

    def find_voters(self, cases: list[_Case]) -> Steps:
        """A shard first offers a little over its share, and more only if all of that is taken."""
        items, shards = distinct([case.asked for case in cases]), self._run.shards
        counts = yield from count_holders(items)
        for case in cases:
            case.holders = counts[np.searchsorted(items, case.asked)]
        yield from self._take_offers(cases, self._fair_share)
        if unsure := [
            case
            for case in cases
            if np.bincount(shards_of_hashes(case.voters["user"], shards), minlength=1).max()
            == self._fair_share(case.question.model).voters
            < case.question.model.voters
        ]:
            yield from self._take_offers(unsure, lambda model: model)

    def answer(self, cases: list[_Case]) -> Steps:
        """They have one kind of model. They share many voters, so what they need is not a sum."""
        voters = np.concatenate([case.voters["user"] for case in cases])
        sizes = np.empty(len(users := distinct([voters])), np.int64)
        sizes[places_among(users, voters)] = np.concatenate([case.entries for case in cases])
        if len(cases) > 1 and (len(users) > HASHES_PER_REQUEST or sizes.sum() > _ENTRIES_PER_STEP):
            yield from self.answer(cases[: len(cases) // 2])
            yield from self.answer(cases[len(cases) // 2 :])
            return
        models = [case.question.model for case in cases]
        replies = yield from gather(ReadHoldings(users.tobytes(), models[0].is_ridge))
        found = Holdings.of_all(list(map(decode_holdings, replies)))
        replies.clear()
        holders = np.ones(len(found.hashes), HASH)
        if len(holders) and any(model.is_ridge or model.novelty for model in models):
            holders = yield from count_holders(found.hashes)
        ranked = (
            (case, self._recommender.rank(case.question, found, holders, case.voters, case.holders))
            for case in cases
        )
        for group in _in_groups(ranked, lambda each: len(each[1]), _WINNERS_PER_STEP):
            yield from self._name(group)

    def _fair_share(self, model: Model) -> Model:
        mean = model.voters / self._run.shards
        spare = _SPARE_DEVIATIONS * math.sqrt(mean) + _SPARE_VOTERS
        return model._replace(voters=min(int(mean + spare), model.voters))

    def _take_offers(self, cases: list[_Case], of_a_shard: Callable[[Model], Model]) -> Steps:
        askers = [
            (of_a_shard(c.question.model), c.user, c.asked.tobytes(), c.holders.tobytes())
            for c in cases
        ]
        replies = yield from gather(FindVotersOfEach(askers))
        for case, *offered in zip(cases, *map(decode_voters, replies), strict=True):
            case.voters = self._recommender.best_voters(case.question.model, b"".join(offered))

    def _name(self, ranked: list[tuple[_Case, Array]]) -> Steps:
        names = yield from name_items(distinct([each["hash"] for _, each in ranked]))
        rows: list[Answered] = []
        for case, winners in ranked:
            named = ((names[item], score) for item, score in winners.tolist() if item in names)
            best = Recommendations.best_first(named, case.question.top_k)
            rows += [*(Answered(case.place, *row) for row in best), Answered(case.place, "", 0)]
        self._run.emit(ReadyRows(rows, item_bytes))


def _in_groups(things: Iterable[T], size_of: Callable[[T], int], most: int) -> Iterator[list[T]]:
    """Each group is no larger than `most`, unless it has one thing."""
    group: list[T] = []
    size = 0
    for thing in things:
        if group and size + size_of(thing) > most:
            yield group
            group, size = [], 0
        group.append(thing)
        size += size_of(thing)
    if group:
        yield group
