import random
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from dynsim import InputError, SimilarityIndex
from dynsim.core.input.times import parse_duration, parse_time
from tests.support import oracle
from tests.support.streams import index_of

START = 1_600_000_000


@pytest.mark.parametrize("min_count", [1, 2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_any_order_gives_the_answer_of_a_replay_by_time(seed, min_count, tmp_path):
    rng = random.Random(seed)
    events = [
        (rng.randrange(8), rng.randrange(8), rng.choices([1, -1], [19, 1])[0], START + moment)
        for moment in range(3000)
    ]
    profiles = oracle.active_profiles(events, min_count, 120)
    for ordered in (events, sorted(events), events[::-1], rng.sample(events, len(events))):
        index = SimilarityIndex(min_count=min_count, expire_after=120, proactive_threshold=0.5)
        for start in range(0, len(ordered), 500):
            index.update(*zip(*ordered[start : start + 500], strict=True))
            index.pairs(0.5)  # a query along the way must not change the outcome
            index.save(tmp_path / "index")
            index = SimilarityIndex.load(tmp_path / "index")
        assert (
            oracle.scores(index.pairs(0.01, recall=1)) == oracle.exact_pairs(profiles, 0.01) != {}
        )
        assert index.users() == sorted(profiles)


def test_an_item_enters_at_min_count_and_leaves_at_expiry():
    index = SimilarityIndex(min_count=2, expire_after="10s")
    index.add("ada", "song", START)
    assert "ada" not in index
    index.add("ada", "song", START + 9)
    index.add("clock", "tick", START + 18.999)
    assert "ada" in index
    index.add("clock", "tick", START + 19)
    assert "ada" not in index
    index.add("ada", "song", START + 19)  # the count starts again
    assert "ada" not in index


def test_min_count_alone_needs_no_times_and_a_removal_resets_it():
    rng, counts = random.Random(2), {}
    events = [(rng.randrange(3), rng.randrange(300), rng.choice([1, 1, -1])) for _ in range(9000)]
    for user, item, op in events:
        counts[user, item] = counts.get((user, item), 0) + 1 if op == 1 else 0
    index = index_of(events, min_count=3)
    profiles = oracle.profiles_after((*pair, 1) for pair, count in counts.items() if count >= 3)
    assert oracle.scores(index.pairs(0.01, recall=1)) == oracle.exact_pairs(profiles, 0.01)
    assert index.usage().activity_records == np.count_nonzero(list(counts.values()))


def test_a_removal_with_no_time_does_not_move_the_clock():
    index = SimilarityIndex(expire_after="180d")
    index.update(["ada", "bob"], [1, 1], times=[START, START])
    index.remove("ada", 1)
    assert index.users() == ["bob"]


def test_old_records_are_purged():
    index = SimilarityIndex(min_count=2, expire_after="1d")
    for day in range(100):
        index.update(np.arange(100) + 100 * day, [day] * 100, times=[START + 86_400 * day] * 100)
    assert index.usage().activity_records <= 300


def test_a_time_in_the_future_is_refused_and_nothing_is_applied():
    index = SimilarityIndex(expire_after="1d", future_margin="1h")
    soon = datetime.now(UTC) + timedelta(hours=2)
    with pytest.raises(InputError, match=r"event 1: .* future"):
        index.update(["ada", "bob"], [1, 1], times=[START, soon])
    assert len(index) == 0


@pytest.mark.parametrize(
    "value",
    [
        *(1_700_006_400 * scale for scale in (1, 1.0, 1000, 10**6, 10**9)),
        *("1700006400", " 2023-11-15 ", "2023-11-15T00:00:00Z", "2023-11-15 01:00:00.000+01:00"),
        *(date(2023, 11, 15), datetime(2023, 11, 15), pd.Timestamp("2023-11-15", tz="UTC")),
    ],
)
def test_times_as_people_write_them(value):
    assert parse_time(value, 2**50) == 1_700_006_400_000
    index = SimilarityIndex(expire_after="1d")
    index.update(["ada"], [1], times=pd.Series([value]))
    assert index._table.counts().clock == 1_700_006_400_000


@pytest.mark.parametrize(
    "value", ["01/02/2024", "", "nan", "-inf", 1e30, -1, True, None, [], pd.NaT]
)
def test_bad_times(value):
    with pytest.raises(InputError, match="the time"):
        parse_time(value, 2**50)


def test_durations():
    assert {parse_duration(each) for each in ("1.5d", "36 H", 129_600, timedelta(hours=36))} == {
        129_600_000
    }
    with pytest.raises(InputError, match="180d"):
        parse_duration("6 months")
