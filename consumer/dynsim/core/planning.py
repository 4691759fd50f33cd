"""From a threshold and a recall to the bands that find pairs and the test that keeps them."""

import math
from typing import Any, NamedTuple

from dynsim.core.measures import Measure
from dynsim.core.native import ffi, lib
from dynsim.core.search import Search

# More hashes let fewer strangers collide, but each costs more bands. Past these, hashing costs more
# than it saves.
_HASH_BUDGET = 300
_MOST_BAND_HASHES = 8
_MINHASH = -1.0
_ROUNDING = 8 * 2.0**-52


class Plan(NamedTuple):
    """The fields of `ds_plan`, which dynsim.h explains."""

    slope: float
    offset: float
    max_difference: float
    band_hashes: int
    bands: int
    min_items: int
    verify: bool

    def to_native(self) -> Any:
        return ffi.new("ds_plan *", self)


def bands_needed(agreement: float, hashes: int, recall: float) -> float:
    """How many bands find a pair with chance `recall`, if it agrees in a hash with this chance."""
    in_one_band = agreement**hashes
    if in_one_band >= 1:
        return 1
    if recall >= 1 or in_one_band < 1e-12:
        return math.inf
    return max(1, math.ceil(math.log1p(-recall) / math.log1p(-in_one_band)))


def choose_bands(
    agreement: float, recall: float, hashes: int | None = None, bands: int | None = None
) -> tuple[int, int]:
    """Returns the hashes in a band, and the bands. With no hashes, every pair is checked."""
    if hashes is None:
        hashes = 1
        for more in range(2, (lib.DS_MAX_BAND_HASHES if bands else _MOST_BAND_HASHES) + 1):
            if bands_needed(agreement, more, recall) <= (bands or _HASH_BUDGET / more):
                hashes = more
    needed = bands or bands_needed(agreement, hashes, recall)
    return (hashes, int(needed)) if needed <= lib.DS_MAX_BANDS else (0, 1)


def _slack(measure: Measure, threshold: float) -> tuple[float, float]:
    """Returns (a, b): a pair passes if a * (x*shared + y*absent) >= b * different."""
    distance = (1 - threshold) ** (1 / measure.root)
    return distance, (1 - distance) * measure.z_prime - measure.z


def plan_search(search: Search) -> Plan:
    measure = search.measure
    allowed, cost = _slack(measure, search.threshold or 0)
    if cost <= 0:
        return Plan(1.0, 0.0, _MINHASH, 0, 1, search.min_items, search.verify)
    # Substitute shared = (sizes - different) / 2 and absent = universe - shared - different.
    scale = cost + allowed * (measure.x + measure.y) / 2
    slope = allowed * (measure.x - measure.y) / 2 / scale
    offset = measure.y * measure.universe_size * (allowed + _ROUNDING * (allowed > 0)) / scale
    if measure.y:
        weight = allowed * max(measure.x, measure.y)
        max_difference = measure.universe_size * weight / (cost + weight)
        agreement = 0.5
    else:
        max_difference = _MINHASH
        agreement = cost / (cost + allowed * measure.x)  # the same line, drawn for Jaccard
    hashes, bands = choose_bands(agreement, search.recall, search.band_hashes, search.bands)
    return Plan(slope, offset, max_difference, hashes, bands, search.min_items, search.verify)
