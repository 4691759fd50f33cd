"""From a threshold and a recall to the bands that find pairs and the test that keeps them."""

import functools
import math
from typing import Any, NamedTuple

from dynsim.core.native import ffi, lib
from dynsim.core.search.measures import Measure
from dynsim.core.search.spec import Search

# More hashes let fewer strangers collide, but each costs more bands. Past these, hashing costs more
# than it saves.
_HASH_BUDGET = 300
_MOST_BAND_HASHES = 8
_MINHASH = _EVERY_PAIR = -1.0
_MOST_RANKED = 2**32 - 1
_ROUNDING = 8 * 2.0**-52


class Plan(NamedTuple):
    """The fields of `ds_plan`, which dynsim.h explains."""

    measure: Measure
    slope: float
    offset: float
    max_difference: float
    band_hashes: int
    bands: int
    min_items: int
    verify: bool
    use_lists: bool
    top_k: int
    directed: bool

    def to_native(self) -> Any:
        return ffi.new("ds_plan *", self)


class _Bound(NamedTuple):
    """Three fields of the plan, and the chance that a pair which just passes agrees in a hash."""

    slope: float
    offset: float
    max_difference: float
    agreement: float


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


def _bound(measure: Measure, threshold: float) -> _Bound:
    allowed = (1 - threshold) ** (1 / measure.root)
    if measure.formula != lib.DS_RATIONAL:
        # Jaccard similarity is at least the square of the cosine. An overlap says nothing of it.
        agreement = (1 - allowed) ** 2 if measure.formula == lib.DS_COSINE else 0
        return _Bound(1 - allowed, 0, _MINHASH, agreement)
    # A pair passes if allowed * (x*shared + y*absent) >= cost * different.
    cost = (1 - allowed) * measure.z_prime - measure.z
    if cost <= 0:
        return _Bound(1, 0, _MINHASH, _EVERY_PAIR)
    # Substitute shared = (sizes - different) / 2 and absent = universe - shared - different.
    scale = cost + allowed * (measure.x + measure.y) / 2
    slope = allowed * (measure.x - measure.y) / 2 / scale
    offset = measure.y * measure.universe_size * (allowed + _ROUNDING * (allowed > 0)) / scale
    if measure.y:
        weight = allowed * max(measure.x, measure.y)
        return _Bound(slope, offset, measure.universe_size * weight / (cost + weight), 0.5)
    return _Bound(slope, offset, _MINHASH, cost / (cost + allowed * measure.x))  # as for Jaccard


def plan_search(search: Search) -> Plan:
    """A search that is still "auto" gets the plan of its bands."""
    bound, use_lists = _bound(search.measure, search.threshold or 0), search.method == "lists"
    hashes, bands = 0, 1
    if not use_lists and bound.agreement != _EVERY_PAIR:
        hashes, bands = choose_bands(
            bound.agreement, search.recall, search.band_hashes, search.bands
        )
    if search.ranking == "one user" and search.measure.scores_strangers:
        use_lists = False  # everyone must be scored, and with no bands everyone is
    is_ranked = search.top_k or search.ranking == "one user"
    return Plan(
        search.measure,
        *bound[:3],
        hashes,
        bands,
        search.min_items,
        search.verify,
        use_lists,
        top_k=min(search.most_kept, _MOST_RANKED) if is_ranked else 0,
        directed=search.ranking == "each user",
    )


@functools.lru_cache(64)
def native_plan(search: Search) -> Any:
    return plan_search(search).to_native()
