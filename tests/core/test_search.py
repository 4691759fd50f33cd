"""`pairs` and `neighbors` against brute force."""

import random

import numpy as np
import pytest

from dynsim import InputError, SimilarityIndex
from dynsim.core.queries import PairsQuery
from dynsim.core.search.bands import choose_bands
from dynsim.core.search.join import Join
from tests.support import oracle
from tests.support.streams import clustered, index_of

EVENTS = clustered(5, universe=400)
PROFILES = oracle.profiles_after(EVENTS)
MEASURES = [
    (0.25, {}),
    (1.0, {}),
    (0.3, {"measure": "anderberg"}),
    (0.5, {"measure": "dice"}),
    (0.31, {"measure": "dice", "root": 0.5}),
    (0.96, {"measure": "hamming", "universe_size": 400}),
    (0.71, {"measure": "hamming", "universe_size": 400, "root": 0.4}),
    (0.9, {"measure": "rogers-tanimoto", "universe_size": 400}),
    (0.6, {"measure": (3, 0, 1, 4)}),
    (0.2, {"measure": (3, 0, 1, 4)}),  # every pair reaches z / z'
    (0.9, {"measure": (5, 1, 0.5, 3), "universe_size": 400}),
    (0.97, {"measure": (0, 2, 0, 1), "universe_size": 400}),
    (0.25, {"measure": "tanimoto"}),
    (0.5, {"measure": "cosine"}),
    (0.31, {"measure": "cosine", "root": 0.5}),
    (0.5, {"measure": "overlap"}),
]


@pytest.fixture(scope="module")
def index():
    return index_of(EVENTS)


@pytest.mark.parametrize(("threshold", "measure"), MEASURES)
def test_pairs_and_neighbors_under_every_measure(index, threshold, measure):
    expected = oracle.exact_pairs(PROFILES, threshold, **measure)
    assert expected
    for method in ({"method": "lists"}, {"method": "bands", "recall": 1}, {"recall": 1}):
        assert oracle.scores(index.pairs(threshold, **method, **measure)) == pytest.approx(expected)
    found = oracle.scores(index.pairs(threshold, method="bands", **measure))
    assert found.keys() <= expected.keys()
    assert len(found) >= 0.97 * len(expected)
    for user in PROFILES:
        for method, pairs in (("bands", found), ("auto", expected)):
            near = {
                tuple(sorted(p[:2])): p.similarity
                for p in index.neighbors(user, threshold=threshold, method=method, **measure)
            }
            assert near == pytest.approx({p: score for p, score in pairs.items() if user in p})


@pytest.mark.parametrize(("_", "measure"), MEASURES)
def test_neighbors_without_a_threshold_are_the_true_best(index, _, measure):
    for user in list(PROFILES)[:10]:
        ranked = sorted(
            (-oracle.similarity(PROFILES[user], items, **measure), other)
            for other, items in PROFILES.items()
            if other != user
        )
        found = index.neighbors(user, top_k=5, **measure)
        assert list(found.similarity) == pytest.approx(
            [float(-score) for score, _ in ranked[:5] if score]
        )
        assert list(found.user_b) == [other for score, other in ranked[:5] if score]
        assert set(found.user_a) <= {user}


@pytest.mark.parametrize("recall", [0.5, 0.9, 0.99])
@pytest.mark.parametrize(
    ("threshold", "measure"),
    [
        (0.25, {}),
        (0.4, {"measure": "dice"}),
        (1 - 60e-7, {"measure": "hamming", "universe_size": 10**7}),
    ],
)
def test_a_pair_at_the_threshold_is_found_as_often_as_recall_says(threshold, measure, recall):
    index, twins = SimilarityIndex(), 2000
    for twin in range(twins):  # 20 of 80 items are shared
        index.add(f"{twin}a", np.arange(50) + 100 * twin)
        index.add(f"{twin}b", np.arange(30, 80) + 100 * twin)
    found = len(index.pairs(threshold, recall=recall, method="bands", **measure)) / twins
    assert recall - 3 * (recall * (1 - recall) / twins) ** 0.5 <= found <= recall + (1 - recall) / 2


@pytest.mark.parametrize("measure", ["jaccard", "dice", "anderberg", "cosine"])
@pytest.mark.parametrize("method", ["lists", "bands"])
def test_a_pair_exactly_at_the_threshold_counts_however_that_rounds(measure, method):
    options = {"measure": measure, "method": method, "recall": 1}
    for size in range(2, 40):
        for shared in range(1, size):
            index, a, b = SimilarityIndex(), set(range(size)), set(range(shared))
            index.update([0] * size + [1] * shared, [*a, *b])
            threshold = float(oracle.similarity(a, b, measure))
            assert len(index.pairs(threshold, **options)) == 1
            assert len(index.neighbors(0, threshold=threshold, **options)) == 1


def test_neighbors_leave_out_strangers_and_say_which_are_sampled():
    index = SimilarityIndex(sample_size=64)
    for user, items in {"ada": range(60), "bob": range(50), "big": range(200), "cy": [-1]}.items():
        index.add(user, items)
    assert [(p.user_b, p.exact) for p in index.neighbors("ada")] == [("bob", True), ("big", False)]


def test_bands_are_the_fewest_that_give_the_recall():
    for threshold in np.linspace(0.01, 0.99, 50):
        rows, bands = choose_bands(threshold, 0.99)
        assert 1 - (1 - threshold**rows) ** bands >= 0.99 > 1 - (1 - threshold**rows) ** (bands - 1)
    assert choose_bands(0.0001, 0.99) == choose_bands(0.5, 1) == (0, 1)
    assert choose_bands(0.5, 0.99, hashes=5, bands=40) == (5, 40)


@pytest.mark.parametrize("top_k", [1, 3])
@pytest.mark.parametrize("method", ["lists", "bands"])
def test_top_k_keeps_each_users_best(index, top_k, method, monkeypatch):
    monkeypatch.setattr("dynsim.core.search.join._PAIRS_PER_PART", 1)
    monkeypatch.setattr("dynsim.core.search.top_k._LEAST_PAIRS_TO_MERGE", 1)
    expected = oracle.best_of_each(oracle.exact_pairs(PROFILES, 0.05), top_k)
    assert oracle.scores(index.pairs(0.05, recall=1, top_k=top_k, method=method)) == expected


def test_min_items_and_unverified_candidates(index):
    large = {user: items for user, items in PROFILES.items() if len(items) >= 25}
    assert oracle.scores(index.pairs(0.3, recall=1, min_items=25)) == oracle.exact_pairs(large, 0.3)
    assert set(index.pairs(0.6)) < set(index.pairs(0.6, verify=False))


@pytest.mark.parametrize(
    "fields", [{"threshold": 0.2}, {"threshold": 0.9, "measure": "hamming", "universe_size": 2000}]
)
@pytest.mark.parametrize("method", ["lists", "bands"])
def test_blocks_threads_and_cursors_do_not_change_the_answer(fields, method, monkeypatch):
    fields = fields | {"method": method}
    monkeypatch.setattr("dynsim.core.search.join._PAIRS_PER_PART", 1)
    index = index_of(clustered(6, users=400, largest=300), sample_size=32, threads=1)
    query, expected = PairsQuery(**fields).search(), sorted(index.pairs(**fields))
    blocks = [block for block, _ in index._table.samples(15_000)]
    assert len(blocks) > 2
    found = []
    for number, left in enumerate(blocks):
        for right in [None, *blocks[:number]]:
            cursor, finished = 0, False
            while not finished:  # a new join for each part, as after a crash
                join = Join(query, left, right or b"", threads=3, within_left=not right)
                join.cursor = cursor
                found += join.next_part()
                cursor, finished = join.cursor, join.finished
    assert sorted(found) == expected != []


@pytest.mark.parametrize("method", ["lists", "bands"])
def test_identical_users_are_truncated(method):
    index = SimilarityIndex()
    index.update(np.arange(20_000), np.zeros(20_000, int))
    found = index.pairs(1.0, max_pairs=1000, method=method)
    assert (len(oracle.scores(found)), found.truncated, found.users) == (1000, True, 20_000)


@pytest.mark.parametrize("proactive", [None, 0.25])
def test_min_items_does_not_apply_to_the_user_who_is_asked_about(proactive):
    index = SimilarityIndex(proactive_threshold=proactive)
    for user, size in {"new": 3, "small": 4, "five": 5, "six": 6}.items():
        index.add(user, range(size))
    for limit in ({}, {"threshold": 0.25}, {"threshold": 0.25, "method": "bands"}):
        found = index.neighbors("new", min_items=5, **limit)
        assert oracle.scores(found) == {("new", "five"): 0.6, ("new", "six"): 0.5}


def test_proactive_answers_equal_on_demand_ones():
    rng, sizes = random.Random(7), {"sample_size": 32, "level_capacity": 32}
    eager, lazy = SimilarityIndex(proactive_threshold=0.4, **sizes), SimilarityIndex(**sizes)
    adds = clustered(7, largest=400)
    removes = [(user, item, -1) for user, item, _ in rng.sample(adds, len(adds) * 9 // 10)]
    events, found = [*adds, ("u1", None, "clear"), *removes], 0
    for start in range(0, len(events), 1500):
        for each in (eager, lazy):
            each.update(*zip(*events[start : start + 1500], strict=True))
        assert list(eager.pairs(0.4)) == list(lazy.pairs(0.4))
        for user in lazy.users():
            for options in ({"threshold": 0.4}, {"threshold": 0.7}, {"top_k": 2}):
                assert list(eager.neighbors(user, method="bands", **options)) == list(
                    lazy.neighbors(user, method="bands", **options)
                )
            found += len(eager.neighbors(user, threshold=0.4, method="bands"))
    assert found > 1000
    assert eager._table.counts().band_lookups > 1000
    assert lazy._table.counts().band_lookups == 0


def test_proactive_signs_again_only_when_a_sample_changes():
    index = SimilarityIndex(proactive_threshold=0.5)
    index.add("ada", range(100_000))
    before = index._table.counts().signatures_computed
    for item in range(100_000, 102_000):
        index.add("ada", item)
    assert 0 < index._table.counts().signatures_computed - before < 60


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"threshold": 0}, "threshold"),
        ({"threshold": float("nan")}, "threshold"),
        ({"recal": 0.9}, "did you mean recall"),
        ({"measure": "jacard"}, "did you mean jaccard"),
        ({"measure": (1, 0, 2, 1)}, "z < z'"),
        ({"measure": (-1, 0, 0, 1)}, ">= 0"),
        ({"measure": (0, 0, 0, 1)}, "x > 0 or y > 0"),
        ({"measure": (1, 0, 1)}, "four weights"),
        ({"measure": "hamming"}, "needs universe_size"),
        ({"measure": "hamming", "universe_size": 5}, "universe_size is 5"),
        ({"root": 1.5}, "root must be"),
        ({"bands": 10**6}, "bands"),
        ({"top_k": 0}, "top_k"),
        ({"method": "list"}, "method"),
        ({"method": "lists", "verify": False}, "are for the bands"),
    ],
)
def test_a_bad_query_names_its_fault(index, options, cause):
    with pytest.raises(InputError, match=cause):
        index.pairs(**{"threshold": 0.5} | options)
