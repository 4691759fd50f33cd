"""Updates against plain sets."""

import os
import random
import subprocess
import sys

import numpy as np
import pytest
import xxhash

from dynsim import SimilarityIndex
from dynsim.core.native import lib, simd_path
from tests.support import oracle
from tests.support.streams import index_of


def test_the_hash_is_xxh64():
    assert lib.ds_xxh64(b"", 0, 0) == 0xEF46DB3751D8E999
    rng = random.Random(0)
    for size in range(200):
        data, seed = rng.randbytes(size), rng.getrandbits(64)
        assert lib.ds_xxh64(data, size, seed) == xxhash.xxh64_intdigest(data, seed)


def key_of(item, seed=0):
    if isinstance(item, int):
        return xxhash.xxh64_intdigest(item.to_bytes(8, "little", signed=True), ~seed % 2**64) >> 24
    return xxhash.xxh64_intdigest(item.encode(), seed) >> 24


@pytest.mark.parametrize("item", [0, -7, 2**63 - 1, "007", "björk"])
def test_keys_are_as_the_docs_define_them(item):
    index = SimilarityIndex(seed=99)
    index.add("ada", str(item))
    assert index._table.sample("ada")[-5:] == key_of(item, 99).to_bytes(5, "little")


def model_pairs(profiles, sample_size, threshold):
    """The design, in plain sets: compare two users' keys at the higher of their levels."""

    def cut(keys, level):
        return {key for key in keys if key < 2 ** (40 - level)}

    keys = {user: {key_of(int(item)) for item in items} for user, items in profiles.items()}
    levels = {
        user: next(level for level in range(40) if len(cut(each, level)) <= sample_size)
        for user, each in keys.items()
    }
    for a in keys:
        for b in (b for b in keys if a < b):
            level = max(levels[a], levels[b])
            score = oracle.similarity(cut(keys[a], level), cut(keys[b], level))
            if score >= threshold:
                yield a, b, float(score), level == 0


@pytest.mark.parametrize("seed", range(12))
def test_legal_streams_with_constant_folding_and_peeling(seed):
    rng, size = random.Random(seed), (8, 12, 16)[seed % 3]
    index = SimilarityIndex(sample_size=size, level_capacity=size)
    profiles, folded = {f"u{user}": set() for user in range(6)}, []
    for _ in range(40):
        events = []
        for user, items in profiles.items():
            wanted = set(rng.sample(range(200), rng.choice([0, 3, size, 3 * size, 150])))
            events += [(user, item, 1 if item in wanted else -1) for item in sorted(items ^ wanted)]
            profiles[user] = wanted
        rng.shuffle(events)
        index.update(*zip(*events, strict=True))
        held = {user: items for user, items in profiles.items() if items}
        assert sorted(index.pairs(0.0625, recall=1)) == sorted(model_pairs(held, size, 0.0625))
        assert index.users() == sorted(held)
        folded.append(index.usage().folded_rows)
    assert max(folded) >= 6 > min(folded)


def test_even_an_illegal_stream_gives_one_state_however_it_is_batched():
    rng = random.Random(1)
    events = [(rng.randrange(3), rng.randrange(300), rng.choice([1, -1])) for _ in range(5000)]
    whole = index_of(events, sample_size=16, level_capacity=16)
    single = SimilarityIndex(sample_size=16, level_capacity=16)
    for user, item, op in events:
        (single.add if op == 1 else single.remove)(user, item)
    assert [whole._table.sketch(u) for u in "012"] == [single._table.sketch(u) for u in "012"]


def test_200_000_items_shrink_to_an_exact_100_within_100_kb():
    index, most = SimilarityIndex(), 0
    for user, first in (("ada", 0), ("bob", 25)):
        before = index.usage().bytes
        items = np.random.default_rng(first).permutation(200_000) + first
        for change, chosen in ((index.add, items), (index.remove, items[items >= first + 100])):
            for part in np.array_split(chosen, 2000):
                change(user, part)
                most = max(most, index.usage().bytes - before)
    assert 50_000 < most < 100_000
    assert list(index.pairs(0.5)) == [("ada", "bob", 75 / 125, True)]


def test_repeated_adds_and_absent_removes_change_nothing_up_to_4096_items():
    index = SimilarityIndex()
    index.add("calm", range(4096))
    for _ in range(3):
        index.add("noisy", range(4096))
        index.remove("noisy", range(10_000, 15_000))
    index.remove("absent", [1])
    assert index._table.sketch("noisy") == index._table.sketch("calm")
    index.remove("noisy", range(4096))
    assert index.users() == ["calm"]


@pytest.mark.parametrize("times", [2, 64, 3000, 100_001])
def test_a_folded_row_peels_whatever_the_multiplicity(times):
    index = SimilarityIndex()
    index.add("ada", range(20_000))
    index.add("ada", np.tile(np.arange(8), times - 1))
    index.remove("ada", np.tile(np.arange(-8, 0), times))
    index.remove("ada", range(50, 20_000))
    index.add("bob", range(50))
    assert list(index.pairs(1.0)) == [("ada", "bob", 1.0, True)]


@pytest.mark.parametrize("seed", range(8))
def test_a_read_does_not_change_the_count_of_stuck_rows(seed):
    index = SimilarityIndex(sample_size=64, level_capacity=64, seed=seed)
    index.add("ada", range(300))
    index.remove("ada", [*range(1000, 3000), *range(270)])
    before = index.usage().stuck_rows
    index.pairs(0.5)
    assert before == index.usage().stuck_rows == 1


def test_a_row_that_will_not_peel_is_counted_and_clear_empties_it():
    index = SimilarityIndex()
    for _ in range(2):
        index.add("ada", range(20_000))
    index.remove("ada", range(20_000))
    assert (len(index), index.usage().stuck_rows) == (1, 1)
    index.clear("ada")
    assert (len(index), index.usage().folded_rows) == (0, 0)


def test_no_limit_on_level_capacity_keeps_a_plain_set():
    index = SimilarityIndex(level_capacity=0)
    for _ in range(2):
        index.add("ada", range(50_000))
    index.remove("ada", range(50_000))
    assert "ada" not in index


def test_users_who_come_and_go_leave_nothing():
    index, sizes = SimilarityIndex(proactive_threshold=0.5), []
    for wave in range(6):
        users = [f"{wave}-{user:04}" for user in range(3000)]
        index.update(users, [wave] * 3000)
        index.update(users, [wave] * 3000, [-1, "clear"] * 1500)
        sizes.append(index.usage().bytes)
    assert (len(index), len(set(sizes))) == (0, 1)


PRINT_PAIRS = """
from dynsim.core.native import simd_path
from tests.support.streams import clustered, index_of
index = index_of(clustered(3, largest=1500, universe=9000))
print(simd_path(), list(index.pairs(0.3, recall=0.5)), list(index.pairs(0.6, verify=False)))
"""


def output_on(path):
    environment = os.environ | {"DYNSIM_SIMD": path}
    command = [sys.executable, "-c", PRINT_PAIRS]
    taken, _, output = subprocess.check_output(command, env=environment, text=True).partition(" ")
    assert taken == path
    return output


def test_the_best_vector_path_gives_the_portable_output():
    """The C tests check the others, under emulation if they must."""
    if simd_path() == "portable":
        pytest.skip("NO VECTOR PATH WAS TESTED: this processor has none")
    portable = output_on("portable")
    assert portable.count("Pair") > 100
    assert all(output_on(path) == portable for path in {"avx2", simd_path()})
