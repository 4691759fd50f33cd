"""Large tables, whose lists are built aside and whose pairs are counted once."""

import os
import random
from collections import defaultdict

import numpy as np
import pytest

from dynsim import SimilarityIndex
from dynsim.core.native import judge_memory_by
from dynsim.service.runtime.memory import has_room
from tests.support import oracle


def filled(users, items, each, seed=0):
    rng = np.random.default_rng(seed)
    owners = np.repeat(np.arange(users), rng.integers(1, 2 * each, users))
    held = (items * rng.random(len(owners)) ** 3).astype(int)
    index, profiles = SimilarityIndex(threads=2), defaultdict(set)
    index.update(owners, held)
    for user, item in zip(owners.tolist(), held.tolist(), strict=True):
        profiles[str(user)].add(item)
    return index, profiles


def check(found, profiles, user, top_k=10):
    expected = oracle.nearest(profiles, profiles[user], top_k, but=user)
    assert [(row.user_b, row.similarity) for row in found] == expected


def builds(index):
    return index._table.counts().list_builds


def wear_out(index, profiles):
    changed = range(4200)
    index.update(list(changed), [7] * len(changed))
    for user in changed:
        profiles[str(user)].add(7)


def test_answers_are_right_while_new_lists_are_built():
    (index, profiles), rng = filled(5000, 3000, 20), random.Random(0)
    index.warm_up()
    wear_out(index, profiles)
    assert builds(index) == 1
    while builds(index) == 1:
        user = str(rng.randrange(5000))
        check(index.neighbors(user), profiles, user)
        index.add(f"new {user}", sorted(profiles[user]))
        profiles[f"new {user}"] |= profiles[user]
        check(index.neighbors(user), profiles, user)
    check(index.neighbors(user), profiles, user)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.timeout(60)
def test_a_forked_child_builds_without_its_parents_thread():
    index, profiles = filled(5000, 3000, 20)
    index.warm_up()
    wear_out(index, profiles)
    index.warm_up()
    if not (child := os.fork()):
        status = 1
        try:
            for _ in range(100_000):
                found = index.neighbors("5")
                if builds(index) > 1:
                    check(found, profiles, "5")
                    status = 0
                    break
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0


def test_everyones_nearest_where_there_is_much_to_count():
    index, profiles = filled(24_000, 150, 130)
    found = index.all_neighbors(5)
    assert len(found) == 5 * len(profiles)
    for user in map(str, range(0, 24_000, 240)):
        assert list(found[found.user_a == user]) == list(index.neighbors(user, top_k=5))
    check(found[found.user_a == "7"], profiles, "7", 5)


def test_the_room_for_new_lists_follows_the_samples_and_not_the_old_mean():
    index = SimilarityIndex(sample_size=65536)
    index.add("large", range(60_000))
    index.warm_up()
    index.update(np.arange(200_000), np.arange(200_000) % 5000 + 10**6)
    for _ in range(3):
        index.add(1, 1)
        assert len(index.neighbors(2)) == 10


def test_with_no_room_for_two_sets_of_lists_none_is_begun():
    index, profiles = filled(30_000, 10**6, 30)
    assert index.warm_up_if_it_fits()
    wear_out(index, profiles)
    asked = []
    judge_memory_by(lambda size: bool(asked.append(size)))
    try:
        assert not index.warm_up_if_it_fits()
    finally:
        judge_memory_by(has_room)  # it holds for the whole process, so for later tests too
    assert asked[0] > 10**7
    check(index.neighbors("5"), profiles, "5")
