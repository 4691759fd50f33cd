"""Sizes and distances of named users, from their whole sketches."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dynsim.core.config import SketchConfig
from dynsim.core.measures import Measure
from dynsim.core.native import Array, check, lib, pointer

_DEVIATIONS = 2.58  # covers 99% of estimates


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


def _differences(config: SketchConfig, sketches: Sequence[bytes]) -> tuple[Array, Array]:
    count = len(sketches)
    lengths = np.array([len(sketch) for sketch in sketches], np.uint64)
    sizes = np.zeros(count, np.uint64)
    differences = np.zeros((count * (count - 1) // 2, 2), np.uint32)
    inputs = (config.to_native(), pointer(b"".join(sketches)), pointer(lengths, "uint64_t"), count)
    outputs = (pointer(sizes, "uint64_t"), pointer(differences, "ds_difference"))
    check(lib.ds_compare(*inputs, *outputs))
    return sizes.astype(np.float64), differences.astype(np.int32)


def compare_columns(
    config: SketchConfig, sketches: Sequence[bytes], measure: Measure
) -> dict[str, Array]:
    """The numeric fields of `Comparison`, for the pairs (0, 1), (0, 2) ... (1, 2) ..."""
    sizes, differences = _differences(config, sketches)
    size_a, size_b = (sizes[side] for side in np.triu_indices(len(sizes), 1))
    counted, scale = differences[:, 0], np.ldexp(1.0, differences[:, 1])
    exact = scale == 1

    def settle(difference: Array) -> tuple[Array, Array]:
        """The nearest intersection and difference that the sizes allow."""
        shared = np.clip((size_a + size_b - difference) // 2, 0, np.minimum(size_a, size_b))
        return shared, np.where(exact, difference, size_a + size_b - 2 * shared)

    shared, different = settle(counted * scale)
    measure.check_universe((shared + different)[exact])
    similarity = measure.similarity(shared, different)
    spread = _DEVIATIONS * np.sqrt((counted + _DEVIATIONS**2) * scale * (scale - 1))
    low, high = (measure.similarity(*settle(counted * scale + s)) for s in (spread, -spread))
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


def compare_sketches(
    config: SketchConfig, users: Sequence[str], sketches: Sequence[bytes], measure: Measure
) -> Iterator[Comparison]:
    columns = compare_columns(config, sketches, measure)
    rows = zip(*(columns[name].tolist() for name in Comparison._fields[2:]), strict=True)
    pairs = itertools.combinations(users, 2)
    return (Comparison(*pair, *row) for pair, row in zip(pairs, rows, strict=True))
