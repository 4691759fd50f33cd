"""Recommended items, as rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import NamedTuple, Self, overload

import numpy as np

from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array
from dynsim.core.rows import Columns, as_integers


class Recommendation(NamedTuple):
    """`score` is the weighted share of the neighbours who hold the item: above 0, at most 1."""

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
    def best_first(cls, rows: Iterable[tuple[str, float]]) -> Self:
        """Equal scores come in order of item."""
        return cls(*zip(*sorted(sorted(rows), key=itemgetter(1), reverse=True), strict=True))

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
