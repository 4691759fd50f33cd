"""The steps that rank items for some askers, across shards.

They count the holders of the askers' items, find the voters, fetch their items, and count the
holders of those. C then ranks them as it does in one table. Short lists are filled with popular
items, and the winners are named.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from dynsim.core.native import Array, Bytes, lib
from dynsim.core.queries.item_requests import (
    HASHES_PER_REQUEST,
    consult,
    count_holders,
    first_by_name,
    gather,
    name_items,
)
from dynsim.core.queries.items import item_bytes
from dynsim.core.queries.protocol import ReadyRows, Run, Step, Steps
from dynsim.core.queries.voter_requests import (
    FindVotersOfEach,
    ReadHoldings,
    ReadMostHeld,
    decode_holdings,
    decode_most_held,
    decode_voters,
    shards_of_hashes,
)
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.recommend.kept_items import HASH, distinct, hashes_of, places_among
from dynsim.core.recommend.model import Model
from dynsim.core.recommend.question import Found, Hashed, Question
from dynsim.core.recommend.recommendations import Offer
from dynsim.core.recommend.recommender import SCORED, VOTER, Gathered, Holdings, Recommender

T = TypeVar("T")

_ENTRIES_PER_STEP = 2_000_000
_WINNERS_PER_STEP = 100_000
_SPARE_DEVIATIONS, _SPARE_VOTERS = 4, 8
_MOST_TIES_TO_NAME = 10_000
_FIRST_POPULAR, _DEEPER = 256, 16
_FEW_TAGGED, _TAG_LISTS_PER_STEP = 5000, 100


class Answered(NamedTuple):
    """A row for the asker at this place in the batch. Their last has no offer."""

    place: int
    offer: Offer | None

    @property
    def item(self) -> str:
        return self.offer.item if self.offer else ""


@dataclasses.dataclass
class Case:
    """One asker, on the way to an answer. The hashed question has all that they hold."""

    place: int
    user: str
    question: Question
    hashed: Hashed
    asked: Array
    voters: Array = dataclasses.field(default_factory=functools.partial(np.empty, 0, VOTER))
    near: Array = dataclasses.field(default_factory=functools.partial(np.empty, 0, SCORED))
    popular: Array = dataclasses.field(default_factory=functools.partial(np.empty, 0, SCORED))

    @property
    def entries(self) -> Array:
        """About how many items each voter will give."""
        sizes = self.voters["size"].astype(np.int64)
        return np.minimum(sizes, lib.DS_SAMPLED_ITEMS) if self.question.model.is_ridge else sizes

    @property
    def is_heavy(self) -> bool:
        return bool(self.entries.sum() > _ENTRIES_PER_STEP)


class Work:
    def __init__(self, run: Run, *, is_described: bool) -> None:
        self._run, self._recommender, self._is_described = run, Recommender(), is_described
        self._unknown_items = run.outcome.unknown_items = list[str]()

    def case(self, place: int, user: str, question: Question, held: dict[str, bytes]) -> Case:
        given = (hashed := question.hashed(self._run.config.seed)).items
        asked = self._recommender.asked(*(held[user], given) if user else (given,))
        return Case(
            place, user, question, hashed._replace(items=held.get(user, b"") + given), asked
        )

    def find_voters(self, cases: list[Case]) -> Steps:
        """A shard first offers a little over its share, and more only if all of that is taken."""
        names = list(dict.fromkeys(name for case in cases for name in case.question.named_items))
        named = np.frombuffer(hashes_of(names, self._run.config.seed), HASH)
        items, shards = distinct([named, *(c.asked["hash"] for c in cases)]), self._run.shards
        counts = yield from count_holders(items)
        self._unknown_items += (
            names[n] for n in np.flatnonzero(counts[places_among(items, named)] == 0)
        )
        for case in cases:
            case.asked["holders"] = counts[places_among(items, case.asked["hash"].copy())]
        if known := [case for case in cases if case.asked["holders"].any()]:
            yield from self._take_offers(known, self._fair_share)
        if unsure := [
            case
            for case in known
            if np.bincount(shards_of_hashes(case.voters["user"], shards), minlength=1).max()
            == self._fair_share(case.question.model).voters
            < case.question.model.voters
        ]:
            yield from self._take_offers(unsure, lambda model: model)

    def answer(self, cases: list[Case]) -> Steps:
        """All or none are ridge. They share many voters, so what they need is not a sum."""
        voters = np.concatenate([case.voters["user"] for case in cases])
        sizes = np.empty(len(users := distinct([voters])), np.int64)
        sizes[places_among(users, voters)] = np.concatenate([case.entries for case in cases])
        if len(cases) > 1 and (len(users) > HASHES_PER_REQUEST or sizes.sum() > _ENTRIES_PER_STEP):
            yield from self.answer(cases[: len(cases) // 2])
            yield from self.answer(cases[len(cases) // 2 :])
            return
        found = Holdings.of_nobody(np.empty(0, HASH))
        if len(users):
            request = ReadHoldings(users.tobytes(), cases[0].question.model.is_ridge)
            found = Holdings.of_all(list(map(decode_holdings, (yield from gather(request)))))
        gathered = yield from self._learn_about(found, cases)

        def ranked(case: Case) -> Case:
            near = self._recommender.rank(case.hashed, gathered, case.voters, case.asked)
            return dataclasses.replace(case, near=near)

        for group in in_groups(map(ranked, cases), lambda case: len(case.near), _WINNERS_PER_STEP):
            yield from self._fill([c for c in group if c.question.needs_filling(len(c.near))])
            yield from self._name(group)

    def _fair_share(self, model: Model) -> Model:
        mean = model.voters / self._run.shards
        spare = _SPARE_DEVIATIONS * math.sqrt(mean) + _SPARE_VOTERS
        return model._replace(voters=min(int(mean + spare), model.voters))

    def _take_offers(self, cases: list[Case], of_a_shard: Callable[[Model], Model]) -> Steps:
        askers = [(of_a_shard(c.question.model), c.user, c.asked.tobytes()) for c in cases]
        replies = yield from gather(FindVotersOfEach(askers))
        for case, *offered in zip(cases, *map(decode_voters, replies), strict=True):
            case.voters = self._recommender.best_voters(case.question.model, b"".join(offered))

    def _learn_about(self, found: Holdings, cases: list[Case]) -> Generator[Step, None, Gathered]:
        if not len(items := found.hashes):
            return Gathered(found, items, {})
        holders, passing = (yield from count_holders(items)), {}
        if self._is_described:
            tag_lists = dict.fromkeys([b"", *(case.hashed.tags for case in cases)])
            bits = yield from consult(
                lambda known: [zlib.compress(known.sift(items, t), 1) for t in tag_lists]
            )
            passing = dict(zip(tag_lists, bits, strict=True))
        return Gathered(found, holders, passing)

    def _fill(self, cases: list[Case]) -> Steps:
        """Tags that few items have become lists of those, which need only be counted."""
        tagged = [case for case in cases if case.hashed.tags and not case.hashed.has_only]
        for group in in_groups(tagged, lambda case: 1, _TAG_LISTS_PER_STEP):
            tag_lists = dict.fromkeys(case.hashed.tags for case in group)
            lists = dict(
                zip(
                    tag_lists,
                    (yield from consult(functools.partial(_if_few, tag_lists))),
                    strict=True,
                )
            )
            for case in group:
                if (only := lists[case.hashed.tags]) is not None:
                    case.hashed = case.hashed._replace(only=only, has_only=True, tags=b"")
        listed = (case for case in cases if case.hashed.has_only)
        for group in in_groups(
            listed, lambda case: len(case.hashed.only) // HASH.itemsize, HASHES_PER_REQUEST
        ):
            yield from self._rank_popular(group, [case.hashed.only for case in group])
        yield from self._fill_from_the_top([case for case in cases if not case.hashed.has_only])

    def _fill_from_the_top(self, cases: list[Case]) -> Steps:
        """Shards name ever more of their most held items, until no other could have a place."""
        count = _FIRST_POPULAR
        while cases:
            parts = list(map(decode_most_held, (yield from gather(ReadMostHeld(count)))))
            yield from self._rank_popular(cases, [hashes for hashes, _ in parts])
            most_left, count = sum(most for _, most in parts), count * _DEEPER
            cases = [
                case
                for case in cases
                if most_left >= case.question.model.min_voters
                and case.question.needs_filling(
                    len(case.near) + int((case.popular["score"] > most_left).sum())
                )
            ]

    def _rank_popular(self, cases: list[Case], candidates: list[Bytes]) -> Steps:
        items = distinct([np.frombuffer(hashes, HASH) for hashes in candidates])
        gathered = yield from self._learn_about(Holdings.of_nobody(items), cases)
        for case in cases:
            rest = case.hashed.for_the_rest(case.near["hash"].tobytes())
            case.popular = self._recommender.rank(rest, gathered, case.voters, case.asked[:0])

    def _settle_ties(self, winners: Array, places: int) -> Generator[Step, None, Array]:
        """Where very many tie for the last places, the shards pick among them by name."""
        if len(winners) <= max(places, 0) + _MOST_TIES_TO_NAME:
            return winners
        is_tied = winners["score"] == winners["score"].min()
        names = yield from first_by_name(winners["hash"][is_tied], places - int((~is_tied).sum()))
        picked = distinct([np.frombuffer(hashes_of(names, self._run.config.seed), HASH)])
        kept: Array = winners[
            ~is_tied | (places_among(picked, winners["hash"].copy()) < len(picked))
        ]
        return kept

    def _name(self, cases: list[Case]) -> Steps:
        for case in cases:
            case.near = yield from self._settle_ties(case.near, case.question.depth)
            case.popular = yield from self._settle_ties(
                case.popular, case.question.depth - len(case.near)
            )
        winners = np.concatenate([part for case in cases for part in (case.near, case.popular)])
        reasons = winners["reasons"][np.arange(lib.DS_MAX_REASONS) < winners["count"][:, None]]
        names = yield from name_items(distinct([winners["hash"], reasons]))
        titles: dict[str, str | None] = {}
        if self._is_described and len(items := distinct([winners["hash"]])):
            titles = yield from consult(
                lambda known: {d.item: d.title for d in known.of_hashes(items)}
            )
        rows: list[Answered] = []
        for case in cases:
            near, popular = (_in_order(part, names, titles) for part in (case.near, case.popular))
            page = case.question.page(near, popular, self._run.outcome.users)
            rows += (Answered(case.place, offer) for offer in (*page.offers(), None))
        self._run.emit(ReadyRows(rows, item_bytes))


def _if_few(tag_lists: Iterable[bytes], known: Descriptions) -> list[bytes | None]:
    found = map(known.tagged, tag_lists)
    return [each if len(each) <= _FEW_TAGGED * HASH.itemsize else None for each in found]


def _in_order(winners: Array, names: dict[int, str], titles: dict[str, str | None]) -> Found:
    """Equal scores come in order of name, as C has them in one table."""
    rows = sorted(
        (-score, names[item], [names[each] for each in reasons[:count] if each in names])
        for item, score, reasons, count in zip(
            *(winners[n].tolist() for n in SCORED.names or ()), strict=True
        )
        if item in names
    )
    scores, items, because = list(zip(*rows, strict=True)) or [()] * 3
    return Found(
        True, items, tuple(-each for each in scores), tuple(map(titles.get, items)), because
    )


def in_groups(things: Iterable[T], size_of: Callable[[T], int], most: int) -> Iterator[list[T]]:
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
