"""The paper's own algorithms. Their update loops are in baselines.c."""

import ctypes
import functools
import itertools
import math
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.data import Stream
from benchmarks.measure import WORK, Pair

LEVELS = 18
AS_DYNSIM, TUNED = ("-O3",), ("-O3", "-march=native")


@functools.cache
def _library(flags: tuple[str, ...]) -> ctypes.CDLL:
    target, source = WORK / f"baselines{len(flags)}.so", Path(__file__).with_name("baselines.c")
    command = [
        "cc",
        *flags,
        "-Wall",
        "-Wextra",
        "-Werror",
        "-shared",
        "-fPIC",
        source,
        "-o",
        target,
    ]
    subprocess.run(command, check=True)
    return ctypes.CDLL(str(target))


def _call(flags: tuple[str, ...], name: str, *arguments: object) -> None:
    words = [each.ctypes.data if isinstance(each, np.ndarray) else each for each in arguments]
    getattr(_library(flags), name)(*map(ctypes.c_int64, words))


def _stream(events: Stream) -> np.ndarray:
    return np.array([*(column.ctypes.data for column in events[:3]), len(events.users)])


def _hashes(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 2**32, count, np.uint32) | 1


class VanillaMinHash:
    def __init__(
        self, events: Stream, flags: tuple[str, ...] = AS_DYNSIM, hashes: int = 200
    ) -> None:
        self._flags, self._a, self._b = flags, _hashes(hashes, 1), _hashes(hashes, 2)
        _library(flags)
        self._profiles = np.full((events.user_count, events.universe // 64 + 1), 0, np.uint64)
        self.signatures = np.full((events.user_count, hashes), 2**32 - 1, np.uint32)

    def update(self, events: Stream) -> None:
        sizes = (len(self._a), self._profiles.shape[1])
        state = (self._profiles, self.signatures)
        _call(self._flags, "vanilla_minhash", _stream(events), self._a, self._b, *sizes, *state)

    def candidates(self, rows: int) -> set[Pair]:
        return set(band_collisions(np.arange(len(self.signatures)), self.signatures, rows))


def band_collisions(users: np.ndarray, signatures: np.ndarray, rows: int) -> list[Pair]:
    pairs: list[Pair] = []
    mix = np.random.default_rng(0).integers(0, 2**64, rows, np.uint64)
    for first in range(0, signatures.shape[1], rows):
        keys = signatures[:, first : first + rows].astype(np.uint64) @ mix
        order = np.argsort(keys, kind="stable")
        edges = np.flatnonzero(np.diff(keys[order], prepend=0, append=0))
        for bucket in np.flatnonzero(np.diff(edges) > 1):
            pairs += itertools.combinations(
                users[order[edges[bucket] : edges[bucket + 1]]].tolist(), 2
            )
    return pairs


class DenseSketch:
    """Algorithms 1 and 2. Row 0 holds every item, and row k those whose hash has its lsb at k."""

    def __init__(self, events: Stream, buckets: int = 512, alpha: float = 0.075) -> None:
        self._alpha, self._universe_bits = alpha, events.universe.bit_length()
        _library(AS_DYNSIM)
        self.counters = np.full((events.user_count, LEVELS, buckets), 0, np.int32)
        self._sizes = np.zeros(events.user_count, np.int32)

    def update(self, events: Stream) -> None:
        bits = (self._universe_bits, self.counters.shape[2].bit_length() - 1)
        _call(
            AS_DYNSIM,
            "algorithm1",
            _stream(events),
            _hashes(4, 0),
            *bits,
            self.counters,
            self._sizes,
        )

    def _level(self, scaled_size: np.ndarray) -> np.ndarray:
        return np.clip(np.log2(np.maximum(self._alpha * scaled_size, 1)), 0, LEVELS - 1)

    def candidates(self, threshold: float, rows: int, bands: int) -> set[Pair]:
        lowest, highest = self._level(threshold**2 * self._sizes), self._level(self._sizes)
        a, b, pairs = _hashes(rows * bands, 1), _hashes(rows * bands, 2), set()
        for level in range(0, LEVELS, max(1, round(math.log2(1 / threshold)))):
            users = np.flatnonzero((lowest <= level) & (level <= highest))
            users = users[self.counters[users, level].any(axis=1)]
            chosen = np.ascontiguousarray(self.counters[users, level])
            minima = np.empty((len(users), len(a)), np.uint32)
            _call(AS_DYNSIM, "minhash_rows", chosen, *chosen.shape, a, b, len(a), minima)
            pairs.update(band_collisions(users, minima, rows))
        return pairs

    def similarity(self, pairs: np.ndarray, threshold: float) -> np.ndarray:
        levels = self._level(threshold * self._sizes[pairs].max(axis=1)).astype(int)
        filled = np.packbits(self.counters != 0, axis=2).view(np.uint64)
        a, b = (filled[pairs[:, side], levels] for side in (0, 1))
        return np.bitwise_count(a & b).sum(axis=1) / np.maximum(
            np.bitwise_count(a | b).sum(axis=1), 1
        )

    def pairs(self, threshold: float, rows: int, bands: int) -> set[Pair]:
        found = np.array(list(self.candidates(threshold, rows, bands)), int).reshape(-1, 2)
        return set(map(tuple, found[self.similarity(found, threshold) >= threshold].tolist()))
