"""Pairs of users, held as columns."""

import dataclasses
import importlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, overload

import numpy as np

from dynsim.core.measures import Measure
from dynsim.core.native import Array

_ROWS_AT_A_TIME = 65536


class Pair(NamedTuple):
    """`exact` says that both profiles were compared whole, and not by samples."""

    user_a: str
    user_b: str
    similarity: float
    exact: bool


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Sequence[Pair]):
    """The answer to `pairs` or `neighbors`: a sequence of `Pair`, and a column for each field.

    Attributes:
        truncated: Whether some pair was left out for `max_pairs`.
        users: How many users hold any item.
        unknown_users: The asked-for user, if they hold none.
    """

    names: Sequence[str] = ()  # ascending, so that comparing indexes compares ids
    index_a: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    index_b: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    similarity: Array = field(default_factory=lambda: np.empty(0, np.float64))
    exact: Array = field(default_factory=lambda: np.empty(0, np.bool_))
    truncated: bool = False
    users: int = 0
    unknown_users: Sequence[str] = ()

    @classmethod
    def from_rows(cls, rows: Sequence[Pair]) -> Self:
        names = sorted({row.user_a for row in rows} | {row.user_b for row in rows})
        index_of = {name: index for index, name in enumerate(names)}
        return cls(
            names,
            np.array([index_of[row.user_a] for row in rows], np.uint32),
            np.array([index_of[row.user_b] for row in rows], np.uint32),
            np.array([row.similarity for row in rows], np.float64),
            np.array([row.exact for row in rows], np.bool_),
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        parts = [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else cls()
        names = sorted(set().union(*(part.names for part in parts)))
        index_of = {name: index for index, name in enumerate(names)}
        moves = [np.array([index_of[name] for name in part.names], np.uint32) for part in parts]
        return cls(
            names,
            np.concatenate([move[part.index_a] for move, part in zip(moves, parts, strict=True)]),
            np.concatenate([move[part.index_b] for move, part in zip(moves, parts, strict=True)]),
            np.concatenate([part.similarity for part in parts]),
            np.concatenate([part.exact for part in parts]),
        )

    @property
    def user_a(self) -> Array:
        return np.array(self.names, object)[self.index_a]

    @property
    def user_b(self) -> Array:
        return np.array(self.names, object)[self.index_b]

    def __len__(self) -> int:
        return len(self.similarity)

    def __iter__(self) -> Iterator[Pair]:
        for start in range(0, len(self), _ROWS_AT_A_TIME):
            part = self[start : start + _ROWS_AT_A_TIME]
            yield from map(
                Pair,
                map(self.names.__getitem__, part.index_a.tolist()),
                map(self.names.__getitem__, part.index_b.tolist()),
                part.similarity.tolist(),
                part.exact.tolist(),
            )

    @overload
    def __getitem__(self, rows: int) -> Pair: ...
    @overload
    def __getitem__(self, rows: slice | Array) -> Self: ...
    def __getitem__(self, rows: int | slice | Array) -> Pair | Self:
        columns = (self.index_a, self.index_b, self.similarity, self.exact)
        a, b, similarity, exact = (column[rows] for column in columns)
        if isinstance(rows, int | np.integer):
            return Pair(self.names[int(a)], self.names[int(b)], float(similarity), bool(exact))
        return dataclasses.replace(self, index_a=a, index_b=b, similarity=similarity, exact=exact)

    def __repr__(self) -> str:
        rows = [repr(row) for row in self[:5]] + ["..."] * (len(self) > 5)
        return (
            f"<Pairs of length {len(self):,}{', truncated' * self.truncated}: [{', '.join(rows)}]>"
        )

    def best_first(self) -> Self:
        """Orders by similarity, and breaks ties by id."""
        return self[np.lexsort((self.index_b, self.index_a, -self.similarity))]

    def without_unused_names(self) -> Self:
        used, a, b = _renumber(self.index_a, self.index_b)
        names = [self.names[index] for index in used.tolist()]
        return dataclasses.replace(self, names=names, index_a=a, index_b=b)

    def to_dict(self) -> dict[str, Array]:
        """The four columns, by name."""
        return {name: getattr(self, name) for name in Pair._fields}

    def to_pandas(self) -> Any:
        """A pandas data frame."""
        return importlib.import_module("pandas").DataFrame(self.to_dict())

    def to_polars(self) -> Any:
        """A Polars data frame."""
        columns = {name: column.tolist() for name, column in self.to_dict().items()}
        schema = dict(zip(Pair._fields, (str, str, float, bool), strict=True))
        return importlib.import_module("polars").DataFrame(columns, schema=schema)


def _renumber(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Returns the distinct numbers in two columns, and each column as indexes into those."""
    both = np.concatenate([a, b])
    present = np.zeros(int(both.max(initial=0)) + 1, np.bool_)
    present[both] = True
    used = np.flatnonzero(present).astype(np.uint32)
    index_of = np.empty(len(present), np.uint32)
    index_of[used] = np.arange(len(used))
    return used, index_of[a], index_of[b]


def score(matches: Array, measure: Measure) -> Array:
    """The similarity of each match, with counts scaled from its level to the whole profiles."""
    scale = np.ldexp(1.0, matches["level"].astype(np.int32))
    shared, different = matches["shared"] * scale, matches["different"] * scale
    if measure.y:
        measure.check_universe((shared + different)[scale == 1])
    return measure.similarity(shared, different)


def name_matches(matches: Array, measure: Measure, names_of: Callable[[Array], list[str]]) -> Pairs:
    """Turns matches into pairs, with the id that sorts first as `user_a`."""
    used, a, b = _renumber(matches["a"], matches["b"])
    names = names_of(used)
    order = sorted(range(len(names)), key=names.__getitem__)
    rank = np.empty(len(names), np.uint32)
    rank[order] = np.arange(len(names))
    a, b = rank[a], rank[b]
    return Pairs(
        [names[index] for index in order],
        np.minimum(a, b),
        np.maximum(a, b),
        score(matches, measure),
        matches["level"] == 0,
    )
