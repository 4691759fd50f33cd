"""The choice between bands and lists."""

import numpy as np
import pytest

from dynsim import SimilarityIndex
from dynsim.core.queries import PairsQuery
from dynsim.core.search.cost_model import Survey, choose_method

USERS, SIZE = 20_000, 30


def index_of(users, items):
    index = SimilarityIndex()
    index.update(users, items)
    return index


@pytest.fixture(scope="module")
def events():
    rng, users = np.random.default_rng(0), np.arange(USERS * SIZE) // SIZE
    return {
        "even": (users, rng.integers(10**7, size=len(users))),
        "skewed": (users, (10 ** rng.uniform(0, 5, len(users))).astype(int)),
        "large": (np.arange(1_500_000) // 750, rng.integers(40_000, size=1_500_000)),
        "few": (users[:3000], rng.integers(10**7, size=3000)),
    }


@pytest.mark.parametrize(
    ("data", "fields", "method"),
    [
        ("even", {"threshold": 0.25}, "bands"),
        ("skewed", {"threshold": 0.25}, "lists"),
        ("skewed", {"threshold": 0.9}, "bands"),
        ("large", {"threshold": 0.5}, "bands"),
        ("large", {"threshold": 0.1}, "lists"),
        ("few", {"threshold": 0.9}, "lists"),
        ("even", {"threshold": 0.25, "top_k": 5}, "lists"),
        ("even", {"threshold": 0.25, "recall": 1}, "lists"),
        ("even", {"threshold": 0.9, "measure": "overlap"}, "lists"),
    ],
)
def test_the_choice_follows_the_data_and_the_query(events, data, fields, method):
    survey = index_of(*events[data])._table.survey()
    assert choose_method(PairsQuery(**fields).search(), survey).method == method


@pytest.mark.parametrize("tuning", [{"rows": 2}, {"bands": 9}, {"verify": False}])
def test_tuning_the_bands_asks_for_them(tuning):
    assert PairsQuery(threshold=0.1, **tuning).search().method == "bands"


def test_surveys_of_shards_add_up_to_that_of_the_whole(events):
    users, items = events["skewed"]
    shards = (index_of(users[users % 3 == n], items[users % 3 == n]) for n in range(3))
    whole = index_of(users, items)._table.survey()
    assert Survey.of_all(shard._table.survey() for shard in shards) == whole
    holders = np.bincount(np.unique(users * 10**5 + items) % 10**5)
    assert whole.mean_shared == pytest.approx((holders * (holders - 1)).sum() / USERS**2, rel=0.2)
