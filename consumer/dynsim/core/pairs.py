"""Pairs of users, held as columns."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, overload

import numpy as np

from dynsim.core.native import Array
from dynsim.core.rows import Columns, as_integers

_ROWS_AT_A_TIME = 65536


class Pair(NamedTuple):
    """`exact` says that both profiles were compared whole, and not by samples."""

    user_a: str
    user_b: str
    similarity: float
    exact: bool


@dataclass(frozen=True, eq=False, repr=False)
class Pairs(Columns[Pair]):
    """The answer to a search: a sequence of `Pair`, and a column for each field.

    Attributes:
        truncated: Whether some pair was left out for `max_pairs`.
        users: How many users hold any item.
        unknown_users: The asked-for user, if they hold none.
        directed: Whether `user_b` is a neighbour of `user_a`, which need not hold the other way.
    """

    _FIELDS = Pair._fields

    names: Sequence[str] = ()  # ascending, so that comparing indexes compares ids
    index_a: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    index_b: Array = field(default_factory=lambda: np.empty(0, np.uint32))
    similarity: Array = field(default_factory=lambda: np.empty(0, np.float64))
    exact: Array = field(default_factory=lambda: np.empty(0, np.bool_))
    truncated: bool = False
    users: int = 0
    unknown_users: Sequence[str] = ()
    directed: bool = False
    _is_best_first: bool = False  # if known. Sorting ten rows takes as long as finding them.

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
        parts = parts if len(parts) == 1 else [part for part in parts if len(part)]
        if len(parts) <= 1:
            return parts[0] if parts else cls()
        names = parts[0].names
        if any(part.names is not names for part in parts):
            names = sorted(set().union(*(part.names for part in parts)))
            index_of = {name: index for index, name in enumerate(names)}
            parts = [part._renamed(names, index_of) for part in parts]
        a, b, similarity, exact = map(np.concatenate, zip(*(p.columns for p in parts), strict=True))
        return cls(names, a, b, similarity, exact)

    @property
    def columns(self) -> tuple[Array, Array, Array, Array]:
        return self.index_a, self.index_b, self.similarity, self.exact

    def _with(self, names: Sequence[str], a: Array, b: Array, scores: Array, exact: Array) -> Self:
        notes = self.truncated, self.users, self.unknown_users, self.directed
        return type(self)(names, a, b, scores, exact, *notes)

    def _renamed(self, names: Sequence[str], index_of: dict[str, int]) -> Self:
        move = np.fromiter(map(index_of.__getitem__, self.names), np.uint32, len(self.names))
        return self._with(names, move[self.index_a], move[self.index_b], *self.columns[2:])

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
            columns = self[start : start + _ROWS_AT_A_TIME].to_lists()
            yield from map(Pair, *map(columns.__getitem__, Pair._fields))

    @overload
    def __getitem__(self, rows: int) -> Pair: ...
    @overload
    def __getitem__(self, rows: slice | Array) -> Self: ...
    def __getitem__(self, rows: int | slice | Array) -> Pair | Self:
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        a, b, similarity, exact = [column[rows] for column in self.columns]
        if isinstance(rows, int | np.integer):
            return Pair(self.names[int(a)], self.names[int(b)], float(similarity), bool(exact))
        return self._with(self.names, a, b, similarity, exact)

    def __repr__(self) -> str:
        return self._describe(", truncated" * self.truncated)

    def best_first(self) -> Self:
        """Orders by similarity, and breaks ties by id."""
        if self._is_best_first:
            return self
        return self[np.lexsort((self.index_b, self.index_a, -self.similarity))]

    def by_user(self) -> Self:
        """Orders by `user_a`, and each one's rows best first."""
        a, b, score, _ = self.columns
        is_better = (score[:-1] > score[1:]) | (score[:-1] == score[1:]) & (b[:-1] < b[1:])
        if ((a[:-1] < a[1:]) | (a[:-1] == a[1:]) & is_better).all():
            return self
        by_b = np.argsort(b)
        return self[by_b[order_within_groups(a[by_b], score[by_b])]]

    def without_unused_names(self) -> Self:
        used, a, b = _renumber(self.index_a, self.index_b)
        names = list(map(self.names.__getitem__, used.tolist()))
        return self._with(names, a, b, self.similarity, self.exact)

    def to_lists(self) -> dict[str, list[Any]]:
        """The four columns, by name, as plain lists."""
        return {
            "user_a": list(map(self.names.__getitem__, self.index_a.tolist())),
            "user_b": list(map(self.names.__getitem__, self.index_b.tolist())),
            "similarity": self.similarity.tolist(),
            "exact": self.exact.tolist(),
        }

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        """Asked by items, `user_a` is nobody, and so is None."""
        used = self.without_unused_names()
        numbers = as_integers([name or "0" for name in used.names], ids, "user")
        a, b = numbers[used.index_a], numbers[used.index_b]
        if "" in used.names[:1]:
            a = np.full(len(a), None)
        return dict(zip(Pair._fields, (a, b, self.similarity, self.exact), strict=True))

    def to_sparse(self) -> tuple[Any, list[str]]:
        """A square SciPy matrix of the similarities, and the user of each row and column.

        Row i holds user i's neighbours, and the matrix of `pairs` is symmetric. A user who is in no
        pair is left out.
        """
        a, b, similarity, _ = self.columns
        if not self.directed:
            a, b, similarity = np.append(a, b), np.append(b, a), np.tile(similarity, 2)
        used, a, b = _renumber(a, b)
        entries = similarity, (a.astype(np.int32), b.astype(np.int32))
        matrix = importlib.import_module("scipy.sparse").csr_array(entries, (len(used), len(used)))
        return matrix, [self.names[index] for index in used.tolist()]


NO_PAIRS = Pairs()


def order_within_groups(groups: Array, scores: Array) -> Array:
    """A stable order by group, and then by falling score. It is several times `lexsort`'s speed."""
    _, ranks = np.unique(-scores, return_inverse=True)
    return np.argsort(groups.astype(np.uint64) << 32 | ranks.astype(np.uint64), kind="stable")


def _renumber(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Returns the distinct numbers in two columns, and each column as indexes into those."""
    both = np.concatenate([a, b])
    present = np.zeros(int(both.max(initial=0)) + 1, np.bool_)
    present[both] = True
    used = np.flatnonzero(present).astype(np.uint32)
    index_of = np.empty(len(present), np.uint32)
    index_of[used] = np.arange(len(used))
    return used, index_of[a], index_of[b]


def name_matches(matches: Array, names_of: Callable[[Array], list[str]], directed: bool) -> Pairs:
    """Turns matches into pairs. Unless they are directed, the id that sorts first is `user_a`."""
    used, a, b = _renumber(matches["a"], matches["b"])
    names = names_of(used)
    order = sorted(range(len(names)), key=names.__getitem__)
    rank = np.empty(len(names), np.uint32)
    rank[order] = np.arange(len(names))
    a, b = rank[a], rank[b]
    if not directed:
        a, b = np.minimum(a, b), np.maximum(a, b)
    return Pairs([names[index] for index in order], a, b, *scores_of(matches))


def scores_of(matches: Array) -> tuple[Array, Array]:
    """The columns `similarity` and `exact`."""
    return matches["score"].copy(), matches["level"] == 0
