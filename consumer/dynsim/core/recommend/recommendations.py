"""Recommended items, as rows."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Self, overload

import numpy as np

from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array
from dynsim.core.rows import Columns, Frames, as_integers
from dynsim.errors import InputError


class Recommendation(NamedTuple):
    """`score` is above 0 and at most 1. docs/recommendations.md says what it means."""

    item: str
    score: float


@dataclass(frozen=True, repr=False)
class Recommendations(Columns[Recommendation]):
    """A sequence of `Recommendation`, best first, and a column for each field.

    Attributes:
        unknown_users: The asked-for user, if they hold no item.
    """

    _FIELDS = Recommendation._fields

    _items: tuple[str, ...] = ()
    _scores: tuple[float, ...] = ()
    unknown_users: Sequence[str] = ()

    @classmethod
    def best_first(cls, rows: Iterable[tuple[str, float]], top_k: int | None = None) -> Self:
        """Equal scores come in order of item, and are cut in that order too."""
        ranked = sorted(sorted(rows), key=itemgetter(1), reverse=True)[:top_k]
        return cls(*zip(*ranked, strict=True))

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[Recommendation]:
        return map(Recommendation, self._items, self._scores)

    def __contains__(self, wanted: object) -> bool:
        """It takes an item, or a whole row."""
        if isinstance(wanted, tuple):
            return super().__contains__(wanted)
        return clean_id(wanted, "item") in self._items

    @overload
    def __getitem__(self, rows: int) -> Recommendation: ...
    @overload
    def __getitem__(self, rows: slice) -> Self: ...
    def __getitem__(self, rows: int | slice) -> Recommendation | Self:
        if isinstance(rows, slice):
            return type(self)(self._items[rows], self._scores[rows], self.unknown_users)
        return Recommendation(self._items[rows], self._scores[rows])

    def __repr__(self) -> str:
        return self._describe("".join(f", {user!r} is unknown" for user in self.unknown_users))

    @property
    def item(self) -> Array:
        return np.array(self._items, object)

    @property
    def score(self) -> Array:
        return np.array(self._scores, np.float64)

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        return self.to_dict() | {"item": as_integers(self._items, ids, "item")}


class RecommendationsByUser(dict[str, Recommendations], Frames):
    """A dict, which takes a user's id in any form. Its frames have a row for each item."""

    def __missing__(self, user: object) -> Recommendations:
        if user not in self:
            raise KeyError(user)
        return self[clean_id(user, "user")]

    def __contains__(self, user: object) -> bool:
        try:
            return super().__contains__(clean_id(user, "user"))
        except InputError:
            return False

    def get(self, user: object, default: Any = None) -> Any:
        return self[user] if user in self else default  # type: ignore[index]  # noqa: SIM401

    def to_dict(self) -> dict[str, Array]:
        """The columns `user`, `rank`, `item` and `score`. The best rank is 1."""
        lengths = np.fromiter(map(len, self.values()), np.int64, len(self))
        items = itertools.chain.from_iterable(each._items for each in self.values())
        scores = itertools.chain.from_iterable(each._scores for each in self.values())
        return {
            "user": np.repeat(np.array(list(self), object), lengths),
            "rank": np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths) + 1,
            "item": np.fromiter(items, object),
            "score": np.fromiter(scores, np.float64),
        }

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        columns = self.to_dict()
        return columns | {r: as_integers(columns[r].tolist(), ids, r) for r in ("user", "item")}
