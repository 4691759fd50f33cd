"""Memory and parts stay small on data where everyone is alike."""

import subprocess
import sys

import numpy as np
import pytest

from dynsim import Pair, Pairs, SimilarityIndex
from dynsim.core.queries import NeighborsQuery, PairsQuery
from dynsim.core.search.top_k import Selection
from tests.support import oracle
from tests.support.streams import clustered, index_of, parts_of

MEASURE_GROWTH = """
import resource, numpy as np, dynsim
index = dynsim.SimilarityIndex(threads=2)
index.update(np.arange(200_000), np.zeros(200_000, int))
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
found = index.pairs(0.9, max_pairs=10)
assert (len(found), found.truncated) == (10, True)
print((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) >> 10)
"""


def identical(users):
    index = SimilarityIndex()
    index.update(np.arange(users), np.zeros(users, int))
    return index


@pytest.mark.skipif(sys.platform != "linux", reason="other systems count memory differently")
def test_a_few_pairs_of_many_identical_users_take_little_memory():
    assert int(subprocess.check_output([sys.executable, "-c", MEASURE_GROWTH])) < 150  # MiB


@pytest.mark.parametrize("threads", [1, 3])
def test_parts_are_small_and_leave_nothing_out(threads):
    join = identical(700)._table.join(PairsQuery(threshold=0.9).search(), threads)
    parts = []
    while not join.finished:
        parts.append(join.next_part(1000))
    assert max(map(len, parts)) <= 1000 + threads * (1000 + 700)
    assert len(oracle.scores([pair for part in parts for pair in part])) == 700 * 699 // 2


def test_no_part_holds_more_than_shows_a_truncation():
    table = identical(5000)._table
    (part,) = parts_of(table.join(PairsQuery(threshold=0.9, max_pairs=10).search(), 2))
    assert len(part) == 11
    search = NeighborsQuery(user="7", threshold=0.9, max_pairs=10).search()
    assert len(table.neighbors(search, "7", table.sample("7")).names) == 12


def test_max_pairs_bounds_what_a_large_top_k_holds(monkeypatch):
    monkeypatch.setattr("dynsim.core.search.top_k._LEAST_PAIRS_TO_MERGE", 1)
    search = PairsQuery(threshold=0.9, top_k=10**6, max_pairs=10).search()
    join, selection = identical(500)._table.join(search, 1), Selection(search)
    while not join.finished:
        selection.add(join.next_part(100))
        assert sum(map(len, selection._held)) < 100
    assert (len(selection.finish()), selection.truncated) == (10, True)


@pytest.mark.parametrize("top_k", [1, 2, 5])
def test_a_truncated_ranking_is_the_start_of_the_whole_one(top_k, monkeypatch):
    monkeypatch.setattr("dynsim.core.search.join._PAIRS_PER_PART", 1)
    monkeypatch.setattr("dynsim.core.search.top_k._LEAST_PAIRS_TO_MERGE", 1)
    events = clustered(4, universe=300)
    index, near = index_of(events), oracle.exact_pairs(oracle.profiles_after(events), 0.02)
    ranked = sorted(oracle.best_of_each(near, top_k).items(), key=lambda pair: (-pair[1], pair[0]))
    for most in (1, 2, 7, 30, len(ranked) - 1, len(ranked)):
        found = index.pairs(0.02, recall=1, top_k=top_k, max_pairs=most)
        assert list(oracle.scores(found).items()) == ranked[:most]
        assert found.truncated == (most < len(ranked))


def test_a_late_pair_that_pushes_out_two_leaves_enough(monkeypatch):
    monkeypatch.setattr("dynsim.core.search.top_k._LEAST_PAIRS_TO_MERGE", 1)
    selection = Selection(PairsQuery(threshold=0.1, top_k=1, max_pairs=4).search())
    early = [Pair(f"leaf{n}", f"mid{n}", 0.5 - n / 100, True) for n in range(20)]
    # Each takes one user from each of two early pairs.
    late = [Pair(f"leaf{n}", f"mid{(n + 1) % 3}", 0.9, True) for n in range(3)]
    for part in (early, late):
        selection.add(Pairs.from_rows(part))
    assert list(selection.finish()) == [*late, early[3]]
    assert selection.truncated
