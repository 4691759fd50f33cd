"""Recommended items, as rows."""

import importlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, NamedTuple, Self, overload

import numpy as np

from dynsim.core.ids import clean_id
from dynsim.core.native import Array
from dynsim.core.pairs import as_integers


class Recommendation(NamedTuple):
    """`score` is the weighted share of the neighbours who hold the item: above 0, at most 1."""

    item: str
    score: float


@dataclass(frozen=True, repr=False)
class Recommendations(Sequence[Recommendation]):
    """A sequence of `Recommendation`, best first, and a column for each field.

    Attributes:
        unknown_users: The asked-for user, if they hold no item.
    """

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
        rows = [repr(row) for row in self[:5]] + ["..."] * (len(self) > 5)
        unknown = "".join(f", {user!r} is unknown" for user in self.unknown_users)
        return f"<Recommendations of length {len(self):,}{unknown}: [{', '.join(rows)}]>"

    @property
    def item(self) -> Array:
        return np.array(self._items, object)

    @property
    def score(self) -> Array:
        return np.array(self._scores, np.float64)

    def to_dict(self) -> dict[str, Array]:
        """Both columns, by name."""
        return {"item": self.item, "score": self.score}

    def to_pandas(self, ids: type[str | int] = str) -> Any:
        """A pandas data frame. With `ids=int`, it joins with a frame that has integer ids."""
        return importlib.import_module("pandas").DataFrame(self._columns(ids))

    def to_polars(self, ids: type[str | int] = str) -> Any:
        """A Polars data frame. With `ids=int`, it joins with a frame that has integer ids."""
        schema = {"item": str} if ids is str else None
        columns = self._columns(ids) | ({"item": list(self._items)} if schema else {})
        return importlib.import_module("polars").DataFrame(columns, schema_overrides=schema)

    def _columns(self, ids: type) -> dict[str, Array]:
        items = self.item if ids is str else as_integers(self._items, ids, "item")
        return {"item": items, "score": self.score}
