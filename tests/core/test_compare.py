import itertools

import numpy as np
import pytest
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import squareform

from dynsim import SimilarityIndex
from tests.support import oracle
from tests.support.streams import clustered, index_of


@pytest.mark.parametrize("root", [1, 0.5])
@pytest.mark.parametrize("measure", [*oracle.WEIGHTS, (5, 1, 0.5, 3)])
def test_profiles_of_a_few_thousand_items_compare_exactly(measure, root):
    events = clustered(8, users=12, largest=3000, universe=9000)
    profiles, index = oracle.profiles_after(events), index_of(events)
    options = {"measure": measure, "root": root, "universe_size": 9000}
    found = index.compare(*profiles, **options)
    assert [each[:2] for each in found] == list(itertools.combinations(profiles, 2))
    for each in found:
        a, b = profiles[each.user_a], profiles[each.user_b]
        assert each[3:9] == (True, len(a), len(b), len(a & b), len(a | b), len(a ^ b))
        assert each.similarity == pytest.approx(float(oracle.similarity(a, b, **options)))
        assert (each.distance, each.error_bound) == (1 - each.similarity, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_million_items_that_differ_in_ten(seed):
    index, rng = SimilarityIndex(seed=seed), np.random.default_rng(seed)
    index.add("ada", rng.permutation(1_000_000))
    index.add("bob", rng.permutation(1_000_000) + 5)
    assert index.compare("ada", "bob")[3:9] == (True, 10**6, 10**6, 10**6 - 5, 10**6 + 5, 10)


@pytest.mark.parametrize("difference", [1000, 1600, 3100, 12_500, 50_000])
def test_any_difference_is_within_a_tenth(difference):
    close = covered = 0
    for seed in range(100):
        index = SimilarityIndex(seed=seed)
        index.add("ada", np.arange(60_000))
        index.add("bob", np.arange(60_000) + difference // 2)
        found = index.compare("ada", "bob")
        close += abs(found.symmetric_difference - difference) <= difference / 10
        covered += (
            abs(found.distance - difference / (60_000 + difference / 2))
            <= found.error_bound + 1e-12
        )
        assert found.error_bound <= 0.15 * found.distance
    assert min(close, covered) >= 97


def test_repeated_adds_do_not_inflate_a_size():
    index = SimilarityIndex()
    for _ in range(3):
        index.add("ada", np.arange(50_000))
    assert index.compare("ada", "nobody").size_a == pytest.approx(50_000, rel=0.06)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("size", "repeats", "removes"),
    [(10_000, 500, False), (10_000, 100, False), (10_000, 500, True), (100_000, 4000, False)],
)
def test_repeated_events_that_show_are_not_called_exact(size, repeats, removes, seed):
    index = SimilarityIndex(seed=seed)
    index.add("ada", range(size))
    index.add("bob", range(size))
    if removes:
        index.remove("ada", range(size, size + repeats))
    else:
        index.add("ada", range(repeats))
    for found in (index.compare("ada", "bob"), index.compare("bob", "ada")):
        assert (found.similarity, found.exact) == (1, False)
        assert found.error_bound > 0
        assert found.size_a == found.size_b == pytest.approx(size, rel=0.08)


@pytest.mark.parametrize(("size", "repeats"), [(10_000, 100), (100_000, 500)])
def test_items_that_outlive_their_removal_are_noticed(size, repeats):
    index = SimilarityIndex()
    index.add("ada", [*range(size), *range(repeats)])
    index.remove("ada", range(repeats))
    index.add("bob", range(size))
    found = index.compare("ada", "bob")
    assert not found.exact
    assert abs(found.similarity - (1 - repeats / size)) <= found.error_bound


def test_an_item_that_was_added_three_times_is_noticed():
    index = SimilarityIndex()
    index.add("ada", [*range(10_000), *range(6), *range(6)])
    index.add("bob", range(10_000))
    assert index.compare("ada", "bob")[2:4] == (1, False)


def test_two_profiles_with_the_same_many_repeats_are_not_called_exact():
    index = SimilarityIndex()
    for user in ("ada", "bob") * 2:
        index.add(user, range(10_000))
    assert index.compare("ada", "bob")[2:4] == (1, False)


def test_a_plain_set_keeps_its_size_beside_a_profile_with_repeats():
    index = SimilarityIndex()
    index.add("plain", range(4000))
    index.add("ada", [*range(4200), *range(4200)])
    found = index.compare("plain", "ada")
    assert (found.size_a, found.exact) == (4000, False)
    assert abs(found.similarity - 4000 / 4200) <= found.error_bound < 0.03


def test_true_differences_on_one_side_are_not_taken_for_repeats():
    for seed in range(100):
        index = SimilarityIndex(seed=seed)
        index.add("ada", np.arange(10_000 + 10 * seed))
        index.add("bob", np.arange(10_000))
        assert index.compare("ada", "bob")[3:6] == (True, 10_000 + 10 * seed, 10_000)


def test_an_unknown_user_is_an_empty_profile():
    index = SimilarityIndex()
    index.add("ada", [1, 2])
    assert index.compare("ada", "nobody")[2:9] == (0, True, 2, 0, 0, 2, 2)
    assert index.compare("no one", "nobody").similarity == 0
    nobody = index.neighbors("nobody")
    assert (len(nobody), nobody.unknown_users) == (0, ("nobody",))


def test_the_distance_matrix_suits_scipy():
    index = index_of(clustered(9))
    users = index.users(20)
    condensed = index.distance_matrix(users, measure="dice")
    assert linkage(condensed).shape == (19, 4)
    assert (
        squareform(condensed)[3, 11] == index.compare(users[3], users[11], measure="dice").distance
    )
