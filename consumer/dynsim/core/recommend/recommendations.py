"""Recommended items, as rows."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any, NamedTuple, Self, overload

import numpy as np

from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array
from dynsim.core.rows import Columns, Frames, as_integers
from dynsim.errors import InputError

POPULAR_SOURCE = "popular"


class Recommendation(NamedTuple):
    """`score` is above 0 and at most 1. docs/recommendations.md says what it means."""

    item: str
    score: float


class Offer(NamedTuple):
    """A row with all that may be said of it."""

    item: str
    score: float
    source: str | None = None
    because: list[str] | None = None
    title: str | None = None


@dataclass(frozen=True, repr=False)
class Recommendations(Columns[Recommendation]):
    """A sequence of `Recommendation`, best first, and a column for each field of an `Offer`.

    Attributes:
        unknown_users: The asked-for user, if they hold no item.
        unknown_items: The items in the question that nobody holds.
    """

    _items: tuple[str, ...] = ()
    _scores: tuple[float, ...] = ()
    unknown_users: Sequence[str] = ()
    unknown_items: Sequence[str] = ()
    # These three are empty where no row has anything to say.
    _are_popular: tuple[bool, ...] = ()
    _because: tuple[list[str], ...] = ()
    _titles: tuple[str | None, ...] = ()
    _asked_for: tuple[str, ...] = ()  # of "source" and "because"

    @property
    def fields(self) -> tuple[str, ...]:
        """Its frames' columns. They have `source` and `because` if asked, and `title` if any."""
        return (*Recommendation._fields, *self._asked_for, *["title"] * bool(self._titles))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Each has the values of its `fields`."""
        return zip(*map(self._column, self.fields), strict=True)

    def offers(self) -> Iterator[Offer]:
        """A field that is not among its `fields` is None."""
        columns = (self._column(n) if n in self.fields else repeat(None) for n in Offer._fields)
        return map(Offer, *columns)

    def to_dict(self) -> dict[str, Array]:
        """The columns, by name."""
        return {name: getattr(self, name) for name in self.fields}

    def _column(self, name: str) -> Sequence[Any]:
        if name == "source":
            return [
                POPULAR_SOURCE if is_popular else "neighbors"
                for is_popular in self._are_popular or [False] * len(self)
            ]
        if name == "because":
            return self._because or [[] for _ in self._items]
        if name == "title":
            return self._titles or [None] * len(self)
        return self._items if name == "item" else self._scores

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
            columns = ("_items", "_scores", "_are_popular", "_because", "_titles")
            return dataclasses.replace(self, **{n: getattr(self, n)[rows] for n in columns})
        return Recommendation(self._items[rows], self._scores[rows])

    def __repr__(self) -> str:
        unknown = [*self.unknown_users, *self.unknown_items[:3]]
        return self._describe("".join(f", {name!r} is unknown" for name in unknown))

    @property
    def item(self) -> Array:
        return np.array(self._items, object)

    @property
    def score(self) -> Array:
        return np.array(self._scores, np.float64)

    @property
    def source(self) -> Array:
        """Where each row came from: `neighbors` or `popular`."""
        return np.array(self._column("source"), object)

    @property
    def because(self) -> Array:
        """With `explain`, a list of up to three of the asker's items for each row."""
        return np.fromiter(self._column("because"), object)

    @property
    def title(self) -> Array:
        return np.array(self._column("title"), object)

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        return _with_integers(self.to_dict(), ids)


def _with_integers(columns: dict[str, Array], ids: type) -> dict[str, Array]:
    for role in columns.keys() & {"user", "item"}:
        columns[role] = as_integers(columns[role].tolist(), ids, role)
    if "because" in columns:
        lists = (as_integers(each, ids, "item").tolist() for each in columns["because"])
        columns["because"] = np.fromiter(lists, object)
    return columns


class RecommendationsByUser(dict[str, Recommendations], Frames):
    """A dict, which takes a user's id in any form. Its frames have a row for each item."""

    first_rank = 1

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
        """The columns `user` and `rank`, and those of its lists. The best rank is 1."""
        lengths = np.fromiter(map(len, self.values()), np.int64, len(self))
        places = np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)
        columns = {
            "user": np.repeat(np.array(list(self), object), lengths),
            "rank": places + self.first_rank,
        }
        shown = set(Recommendation._fields).union(*{each.fields for each in self.values()})
        for name in filter(shown.__contains__, Offer._fields):
            cells = chain.from_iterable(each._column(name) for each in self.values())
            columns[name] = np.fromiter(cells, np.float64 if name == "score" else object)
        return columns

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        return _with_integers(self.to_dict(), ids)
