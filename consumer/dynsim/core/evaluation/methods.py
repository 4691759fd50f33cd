"""The ways to recommend that an evaluation compares."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

import numpy as np

from dynsim.core.evaluation.log import Log, Profiles, change
from dynsim.core.events import ADD, EventBatch
from dynsim.core.index import SimilarityIndex
from dynsim.core.recommend.question import Question


class Method(Protocol):
    def learn(self, events: Log) -> None: ...

    def recommend(self, users: list[str]) -> Iterable[Sequence[str]]:
        """Each one's items, best first."""


class FromIndex:
    def __init__(self, index: SimilarityIndex, question: Question) -> None:
        self._index, self._question = index, question

    def learn(self, events: Log) -> None:
        times = events.times if self._index.config.needs_times else None
        self._index.apply(
            EventBatch(events.users.tolist(), events.items.tolist(), events.ops, times)
        )

    def recommend(self, users: list[str]) -> Iterator[Sequence[str]]:
        return (
            found.item.tolist() for _, found in self._index.recommend_each(users, self._question)
        )


class Popular:
    """The items that most users hold. Among equals, the one that was first added comes first."""

    def __init__(self) -> None:
        self.held: Profiles = defaultdict(set)
        self.items: list[str] = []  # all that anyone has held
        self._places: dict[str, int] = {}
        self._holders = np.zeros(0, np.int64)
        self._best: list[str] = []  # the first few, until the next event
        self._ranked = 0

    def learn(self, events: Log) -> None:
        places, signs = [], []
        for user, item, op in events.events():
            for each in change(self.held, user, item, op):
                if each not in self._places:
                    self._places[each] = len(self.items)
                    self.items.append(each)
                places.append(self._places[each])
                signs.append(1 if op == ADD else -1)
        if len(self.items) > len(self._holders):
            self._holders = np.pad(self._holders, (0, len(self.items)))
        np.add.at(self._holders, np.array(places, np.int64), np.array(signs, np.int64))
        self._ranked = 0

    def fill(self, user: str, found: Sequence[str], top_k: int) -> Sequence[str]:
        """Makes a short list up to `top_k`, with items that are neither in it nor held."""
        if len(found) >= top_k:
            return found
        skipped = self.held[user].union(found)
        if (needed := top_k + len(skipped)) > self._ranked:
            self._rank(2 * needed)
        others = (item for item in self._best[:needed] if item not in skipped)
        return [*found, *others][:top_k]

    def _rank(self, count: int) -> None:
        holders = self._holders
        bar = np.partition(holders, -count)[-count] if count < len(holders) else 0
        reaching = np.flatnonzero(holders >= max(bar, 1))
        best = reaching[np.argsort(-holders[reaching], kind="stable")[:count]]
        self._best, self._ranked = [self.items[place] for place in best.tolist()], count
