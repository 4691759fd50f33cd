"""Picks bands or lists for `pairs`, from the query and a survey of all the samples.

The choice can change an answer, since bands may miss a pair. So it depends on no clock, no machine
and no layout of shards. The costs are nanoseconds, fitted to the planner's benchmark.
"""

import math
from collections.abc import Iterable
from typing import Self

import msgspec

from dynsim.core.search.bands import Plan, plan_search
from dynsim.core.search.spec import Search

_PRICE_OF_CERTAINTY = 8e6  # lists miss nothing, which is worth a short wait

_BANDS_PER_KEY, _PER_KEY_AND_HASH, _PER_USER_AND_BAND, _PER_CANDIDATE = 10, 0.05, 10, 30
_LISTS_PER_KEY_IN_CACHE, _LISTS_PER_KEY_IN_MEMORY, _USERS_IN_CACHE = 50, 220, 30_000
_PER_SWEPT_USER, _PER_VISITED_USER, _PER_SHARED_KEY = 0.12, 15, 0.1


class Survey(msgspec.Struct):
    """The fields of `ds_survey`. A shard's is stored in its reply."""

    users: int
    keys: int
    cells: list[int]

    @classmethod
    def of_all(cls, parts: Iterable[Self]) -> Self:
        users, keys, cells = zip(*map(msgspec.structs.astuple, parts), strict=True)
        return cls(sum(users), sum(keys), list(map(sum, zip(*cells, strict=True))))

    @property
    def pairs(self) -> float:
        return self.users**2 / 2

    @property
    def mean_size(self) -> float:
        return self.keys / self.users

    @property
    def mean_shared(self) -> float:
        """The keys that two users share, on average. Popular keys make the cells uneven."""
        counted = sum(self.cells)
        meetings = sum(cell**2 for cell in self.cells) - counted**2 / len(self.cells) - counted
        return max(meetings, 0) * (self.mean_size / max(counted, 1)) ** 2


def _cost_of_bands(plan: Plan, survey: Survey) -> float:
    size, shared = survey.mean_size, min(survey.mean_shared, survey.mean_size)
    # Two users who share one item are likelier than others to share the next.
    agree_in_a_band = math.prod(
        min((shared + hashes) / (2 * size - shared), 1) for hashes in range(plan.band_hashes)
    )
    return (
        survey.keys * (_BANDS_PER_KEY + _PER_KEY_AND_HASH * plan.band_hashes * plan.bands)
        + survey.users * plan.bands * _PER_USER_AND_BAND
        + survey.pairs * min(plan.bands * agree_in_a_band, 1) * (_PER_CANDIDATE + size)
    )


def _cost_of_lists(plan: Plan, survey: Survey) -> float:
    missed = min(survey.users / _USERS_IN_CACHE, 1)
    per_key = (1 - missed) * _LISTS_PER_KEY_IN_CACHE + missed * _LISTS_PER_KEY_IN_MEMORY
    per_pair = min(_PER_SWEPT_USER, _PER_VISITED_USER * survey.mean_shared)
    if plan.measure.scores_strangers:
        per_pair = _PER_VISITED_USER
    return survey.keys * per_key + survey.pairs * (per_pair + _PER_SHARED_KEY * survey.mean_shared)


def choose_method(search: Search, survey: Survey) -> Search:
    """With `top_k` it takes lists, in which a crowd of equal users costs only k for each."""
    assert search.method == "auto"
    plan = plan_search(search)
    bands_win = (
        survey.keys
        and not search.top_k
        and _cost_of_bands(plan, survey) + _PRICE_OF_CERTAINTY < _cost_of_lists(plan, survey)
    )
    return search._replace(method="bands" if bands_win else "lists")
