"""Events whose times are ahead of the wall clock."""

import random
import time

import numpy as np
import pytest

from dynsim import SimilarityIndex
from dynsim.core.input import times
from tests.support import oracle

HOUR = 3600
START = 1_600_000_000


@pytest.fixture
def wall(monkeypatch):
    """A wall clock that moves only when the test sets `wall.now`, in seconds."""

    class Wall:
        now = int(time.time())

    monkeypatch.setattr(times, "now", lambda: Wall.now * 1000)
    return Wall


@pytest.mark.parametrize("reopen", [False, True])
def test_an_event_from_the_future_expires_nobody_early(wall, reopen, tmp_path):
    index = SimilarityIndex(expire_after="1h")
    index.update(range(1000), [1] * 1000, times=[wall.now] * 1000)
    index.add("ahead", 1, wall.now + 2 * HOUR)
    if reopen:
        index.save(tmp_path / "index")
        index = SimilarityIndex.load(tmp_path / "index")
    assert len(index) == 1001
    wall.now += HOUR - 1
    index.add("fresh", 1)
    assert len(index) == 1002
    wall.now += 1
    assert index.users() == ["ahead", "fresh"]


def test_a_play_from_the_future_does_not_restart_a_count_early(wall):
    index = SimilarityIndex(min_count=2, expire_after="1h")
    for moment in (wall.now - 60, wall.now, wall.now + 2 * HOUR):
        index.add("ada", "song", moment)
    wall.now += HOUR - 1
    assert "ada" in index
    wall.now += 1
    assert "ada" not in index


@pytest.mark.parametrize("seed", range(5))
def test_events_with_no_time_follow_all_earlier_ones(wall, seed):
    rng, index = random.Random(seed), SimilarityIndex(expire_after="180d")
    for _ in range(300):
        user, ahead = rng.choice(["ada", "bob"]), wall.now + rng.choice([0, 5, HOUR])
        rng.choice([index.add, index.remove])(user, "song", ahead)
        wall.now += rng.choice([0, 0, 1])
        for _ in range(3):
            adds = rng.random() < 0.5
            (index.add if adds else index.remove)("ada", "song")
            assert ("ada" in index) == adds


def test_a_removal_with_no_time_does_not_block_later_adds(wall):
    index = SimilarityIndex(expire_after="180d")
    index.add("bob", "song", wall.now + 5)
    index.remove("ada", "song")
    index.add("ada", "song", wall.now + 1)
    assert "ada" in index


@pytest.mark.parametrize("min_count", [1, 2])
def test_many_users_come_and_expire_between_reads(min_count):
    rng, index, events = (
        random.Random(3),
        SimilarityIndex(min_count=min_count, expire_after=400),
        [],
    )
    for step in range(60):
        users = range(10 * step + 10)
        part = [
            (
                rng.choice(users),
                rng.randrange(2),
                rng.choices([1, -1], [9, 1])[0],
                START + 100 * step + n,
            )
            for n in range(100)
        ]
        index.update(*zip(*part, strict=True))
        events += part
        assert index.users() == sorted(oracle.active_profiles(events, min_count, 400))


def test_a_read_after_one_add_visits_few_users():
    index = SimilarityIndex(expire_after="180d")
    index.update(np.arange(20_000), np.zeros(20_000, int))
    assert len(index) == 20_000
    before = index._table.counts().expiry_visits
    index.add(12_345, "more")
    assert index.compare(12_345, 0).size_a == 2
    assert 0 < index._table.counts().expiry_visits - before < 50
