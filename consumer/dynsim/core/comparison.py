"""Sizes and distances of named users, from their whole sketches."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.config import SketchConfig
from dynsim.core.native import Array, Output, check, ffi, lib
from dynsim.core.search.measures import Measure

_DEVIATIONS = 2.58  # covers 99% of estimates
_PAIRS_PER_PART = 50_000
_DIFFERENCE = np.dtype(
    [(name, np.uint64) for name in ("size_a", "size_b")]
    + [(name, np.uint32) for name in ("a", "b", "different", "level")]
)


class Comparison(NamedTuple):
    """Two users side by side. A user who holds no item has size 0.

    The true similarity and distance are within `error_bound` of these, 99 times in 100.
    """

    user_a: str
    user_b: str
    similarity: float
    exact: bool
    size_a: int
    size_b: int
    intersection: int
    union: int
    symmetric_difference: int
    distance: float
    error_bound: float


class Comparer:
    """Compares the pairs (0, 1), (0, 2) ... (1, 2) ... a part at a time."""

    def __init__(
        self,
        config: SketchConfig,
        users: Sequence[str],
        sketches: Iterable[bytes],
        measure: Measure,
    ) -> None:
        self._users, self._measure = users, measure
        made = ffi.new("ds_comparison **")
        check(lib.ds_comparison_new(config.to_native(), made))
        self._handle = ffi.gc(made[0], lib.ds_comparison_free)
        for sketch in sketches:
            check(lib.ds_comparison_add(self._handle, sketch, len(sketch)))
        self._cursor, self._pair_count = 0, math.comb(len(users), 2)

    def __len__(self) -> int:
        """How many pairs are left."""
        return self._pair_count - self._cursor

    def skip(self, count: int) -> None:
        self._cursor += count

    def bytes_held(self) -> int:
        return 0  # no row is made before it is taken

    def take(self, limit: int) -> list[Comparison]:
        """Does a bounded piece of work."""
        differences = self._next_differences(limit)
        columns = _columns(differences, self._measure)
        for side in "ab":
            columns[f"user_{side}"] = np.array(self._users, object)[differences[side]]
        return list(map(Comparison, *(columns[name].tolist() for name in Comparison._fields)))

    def distances(self) -> Array:
        found = np.empty(self._pair_count)
        while len(self):
            part = _columns(self._next_differences(len(self)), self._measure)["distance"]
            found[self._cursor - len(part) : self._cursor] = part
        return found

    def _next_differences(self, limit: int) -> Array:
        out, limit = Output(), min(limit, _PAIRS_PER_PART)
        check(lib.ds_comparison_next(self._handle, self._cursor, limit, out.handle))
        differences = np.frombuffer(out.take(), _DIFFERENCE)
        self._cursor += len(differences)
        return differences


def _columns(differences: Array, measure: Measure) -> dict[str, Array]:
    """The numeric fields of `Comparison`."""
    size_a, size_b = (differences[name].astype(np.float64) for name in ("size_a", "size_b"))
    counted, scale = differences["different"], np.ldexp(1.0, differences["level"].astype(np.int32))
    exact = scale == 1

    def nearest_counts(difference: Array) -> tuple[Array, Array]:
        """The nearest intersection and difference that the sizes allow."""
        shared = np.clip((size_a + size_b - difference) // 2, 0, np.minimum(size_a, size_b))
        return shared, np.where(exact, difference, size_a + size_b - 2 * shared)

    shared, different = nearest_counts(counted * scale)
    measure.check_universe((shared + different)[exact])
    similarity = measure.similarity(shared, different, size_a, size_b)
    spread = _DEVIATIONS * np.sqrt((counted + _DEVIATIONS**2) * scale * (scale - 1))
    low, high = (
        measure.similarity(*nearest_counts(counted * scale + s), size_a, size_b)
        for s in (spread, -spread)
    )
    error_bound = np.maximum(similarity - low, high - similarity)
    similarity[size_a + size_b == 0] = 0  # two unknown users are not alike
    counts = {
        "size_a": size_a,
        "size_b": size_b,
        "intersection": shared,
        "union": shared + different,
        "symmetric_difference": different,
    }
    return {name: column.astype(np.int64) for name, column in counts.items()} | {
        "similarity": similarity,
        "exact": exact,
        "distance": 1 - similarity,
        "error_bound": error_bound,
    }
