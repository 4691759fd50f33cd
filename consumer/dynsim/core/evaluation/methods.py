"""The ways to recommend that an evaluation compares."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from dynsim.core.evaluation.log import Log
from dynsim.core.events import EventBatch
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
