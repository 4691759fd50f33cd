"""Posting lists against plain sets, and against a scan of every sample."""

import random
import subprocess
import sys

import numpy as np
import pytest

from dynsim import InputError, SimilarityIndex
from dynsim.core.queries import AllNeighborsQuery
from tests.support import oracle

SCAN = {"method": "bands", "recall": 1}
MEASURES = [
    {},
    {"measure": "cosine"},
    {"measure": "overlap"},
    {"measure": "anderberg"},
    {"measure": "dice", "root": 0.5},
    {"measure": (3, 0, 1, 4)},
    {"measure": "hamming", "universe_size": 5000},
]
LIMITS = [
    {"top_k": 1},
    {"top_k": 40},
    {"top_k": 4, "threshold": 0.2},
    {"threshold": 0.3},
    {"top_k": 5, "min_items": 6},
]
NAMES = ["{}", "u{}", "é{}", "\U0001f600{}", "\uff00{}", "a name with a long common start {}"]


def adds(rng, users):
    """Many tiny profiles, which tie, and a few large ones. Low items are the popular ones."""
    events = []
    for number in range(users):
        user, size = rng.choice(NAMES).format(number), rng.choice([1, 2, 3, 5, 8, 20, 60, 700])
        items = {int(3000 ** rng.random()) for _ in range(size)}
        events += [(user, item, 1) for item in items]
    return rng.sample(events, len(events))


def indexed(events, **settings):
    index = SimilarityIndex(**settings)
    index.update(*zip(*events, strict=True))
    return index


def rows(pairs):
    return [(pair.user_b, pair.similarity) for pair in pairs]


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("dynsim.core.search.join._PAIRS_PER_PART", 500)
    monkeypatch.setattr("dynsim.core.search.top_k._LEAST_PAIRS_TO_MERGE", 1)


@pytest.mark.parametrize("measure", MEASURES, ids=str)
def test_everyones_neighbors_are_those_of_plain_sets(measure):
    events = adds(random.Random(1), 90)
    profiles, index = oracle.profiles_after(events), indexed(events)
    for limits in LIMITS:
        expected = [
            (user, other, pytest.approx(score), True)
            for user in sorted(profiles)
            for other, score in oracle.nearest(
                profiles, profiles[user], but=user, **limits, **measure
            )
        ]
        assert list(index.all_neighbors(**limits, **measure)) == expected != []


@pytest.mark.parametrize("sample_size", [4, 32, 300])
@pytest.mark.parametrize("measure", MEASURES, ids=str)
@pytest.mark.slow
def test_lists_give_what_a_scan_gives_at_every_level(measure, sample_size, small_parts):
    index = indexed(adds(random.Random(sample_size), 150), sample_size=sample_size, threads=2)
    for limits in LIMITS:
        options = limits | measure
        each = [index.neighbors(user, **options) for user in index.users()]
        scanned = [
            pair for user in index.users() for pair in index.neighbors(user, **options, **SCAN)
        ]
        assert [pair for pairs in each for pair in pairs] == scanned != []
        assert list(index.all_neighbors(**options)) == scanned
        if "threshold" in limits:
            assert list(index.pairs(**options, method="lists")) == list(
                index.pairs(**options, **SCAN)
            )
    assert list(index.all_neighbors(**options, **SCAN)) == scanned
    assert not all(pair.exact for pair in index.all_neighbors(**measure))


@pytest.mark.parametrize("policy", [{}, {"min_count": 2}, {"expire_after": 400}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_neighbors_are_right_after_every_update(policy, seed):
    rng = random.Random(seed)
    events, index = adds(rng, 80), SimilarityIndex(sample_size=16, level_capacity=16, **policy)
    users, held, found = sorted({user for user, _, _ in events}), {}, 0
    for now in range(1500):
        user, chance = rng.choice(users), rng.random()
        items = held.setdefault(user, set())
        if chance < 0.03:
            index.clear(user)
            items.clear()
        elif chance < 0.3:
            gone = set(rng.sample(sorted(items), len(items) * 3 // 4))
            index.remove(user, gone, now)
            items -= gone
        else:
            new = {item for _, item, _ in rng.sample(events, rng.choice([1, 4, 50]))} - items
            index.add(user, [*new] * policy.get("min_count", 1), now)
            items |= new
        asked, options = (
            rng.choice([user, rng.choice(users)]),
            rng.choice(LIMITS) | rng.choice(MEASURES),
        )
        listed = list(index.neighbors(asked, **options))
        assert listed == list(index.neighbors(asked, **options, **SCAN))
        found += len(listed)
    assert found > 1000
    assert 1 < index._table.counts().list_builds < 200


def test_an_expired_item_stops_counting_though_its_user_sent_nothing():
    index = SimilarityIndex(expire_after=100)
    index.add("ada", [1, 2], 0)
    index.add("bob", [1, 2], 50)
    index.add("ada", 2, 60)
    assert rows(index.neighbors("bob")) == [("ada", 1)]
    index.add("cy", 9, 110)
    assert rows(index.neighbors("bob")) == [("ada", 0.5)]


@pytest.mark.parametrize("settings", [{"sample_size": 16}, {"min_count": 2, "seed": 5}], ids=str)
def test_items_find_what_a_user_who_held_them_would(settings):
    events = adds(random.Random(2), 80)
    index, profiles = (
        indexed(events * settings.get("min_count", 1), **settings),
        oracle.profiles_after(events),
    )
    for user, items in profiles.items():
        found = index.neighbors(items=[*items, *items], threshold=0.1)
        assert set(found.user_a) == {""}
        assert (user, 1) in rows(found)
        others = [row for row in rows(found) if row[0] != user]
        assert others == rows(index.neighbors(user, threshold=0.1))
    assert index.users() == sorted(profiles)


def test_items_come_in_any_collection():
    index = indexed([("-", 1, 1), ("-", 2, 1), ("ada", 12, 1)])
    for items in ([1], {"1"}, np.array([1]), iter([1]), 1):
        assert rows(index.neighbors(items=items)) == [("-", 0.5)]
    assert rows(index.neighbors(items="12")) == [("ada", 1)]
    for items in ([], ["unheard of"]):
        found = index.neighbors(items=items)
        assert (len(found), found.users, found.unknown_users) == (0, 2, ())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "needs user or items"),
        ({"user": 1, "items": [1]}, "not both"),
        ({"items": [""]}, "item is empty"),
    ],
)
def test_a_query_is_about_a_user_or_about_items(options, cause):
    with pytest.raises(InputError, match=cause):
        SimilarityIndex().neighbors(**options)


def test_only_a_given_max_pairs_cuts_everyones_neighbors(small_parts):
    index = indexed(adds(random.Random(3), 200))
    whole = index.all_neighbors()
    assert AllNeighborsQuery().max_pairs > 10**15
    for most in (1, 777, len(whole)):
        cut = index.all_neighbors(max_pairs=most)
        assert (list(cut), cut.truncated) == (list(whole[:most]), most < len(whole))


def test_a_sparse_matrix_has_a_row_for_each_user():
    index = SimilarityIndex()
    for user, size in {"ada": 4, "bob": 2, "cy": 1}.items():
        index.add(user, range(size))
    index.add("loner", "unheard of")
    matrix, users = index.all_neighbors(top_k=1).to_sparse()
    assert users == ["ada", "bob", "cy"]
    assert matrix.toarray().tolist() == [[0, 0.5, 0], [0.5, 0, 0], [0, 0.5, 0]]
    matrix, _ = index.pairs(0.5).to_sparse()
    assert matrix.toarray().tolist() == [[0, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0]]
    assert SimilarityIndex().all_neighbors().to_sparse()[0].shape == (0, 0)


def test_lists_cost_nothing_until_they_are_needed():
    index = indexed(adds(random.Random(4), 100))
    before = index.usage().bytes
    index.all_neighbors()
    assert index.usage().bytes == before
    index.neighbors(items=[1])
    assert index.usage().bytes > before


def test_progress_rises_to_one(small_parts):
    shares = []
    indexed(adds(random.Random(5), 300)).ask(AllNeighborsQuery(), progress=shares.append)
    assert len(shares) > 3
    assert shares == sorted(set(shares))
    assert shares[-1] == 1


CROWD = """
import resource, numpy as np, dynsim
index = dynsim.SimilarityIndex(threads=1)
index.update(np.arange(300_000) // 3, np.arange(300_000) % 3)
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
found = index.{}
print(len(found), found[-1].user_b, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before)
"""


@pytest.mark.parametrize(
    ("call", "count", "last"),
    [("all_neighbors(3)", 300_000, "10"), ("pairs(0.5, top_k=3)", 299_994, "99999")],
)
def test_a_crowd_of_identical_users_takes_memory_for_k_each(call, count, last):
    printed = subprocess.check_output([sys.executable, "-c", CROWD.format(call)], text=True).split()
    assert printed[:2] == [str(count), last]
    assert int(printed[2]) < 200_000 * (1024 if sys.platform == "darwin" else 1)
