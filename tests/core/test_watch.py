"""Live lists in the library, against plain sets and against `all_neighbors`."""

import gc
import random
import sys

import numpy as np
import pytest

from dynsim import InputError, Neighbor, SimilarityIndex
from dynsim.core.queries import UnwatchQuery
from tests.support import oracle
from tests.support.streams import clustered, index_of

OPTIONS = [
    {"top_k": 1},
    {"top_k": 4},
    {"threshold": 0.3},
    {"top_k": 3, "threshold": 0.2, "min_items": 4},
    {"top_k": 3, "measure": "cosine"},
    {"top_k": 2, "measure": "overlap", "min_items": 3},
    {"top_k": 40, "measure": "dice", "root": 0.5},
]


def lists_of(pairs):
    lists = {}
    for row in pairs:
        lists.setdefault(row.user_a, []).append(Neighbor(*row[1:]))
    return lists


def check_changes(watch, before, now):
    """It must give just the lists that differ."""
    users = before.keys() | now.keys()
    assert watch.changes() == {u: now.get(u, []) for u in users if before.get(u) != now.get(u)}


def churn(rng, index, users, items):
    """Few items, so that ties abound. Users come and go, and others take their slots."""
    user = rng.choice([rng.randrange(users), f"a long name {rng.randrange(users // 10)}"])
    picked = [int(items * rng.random() ** 2) for _ in range(rng.randint(1, 6))]
    if rng.random() < 0.2:
        index.clear(user)
    else:
        rng.choice([index.add, index.add, index.remove])(user, picked)


@pytest.mark.parametrize("sizes", [{}, {"sample_size": 16, "level_capacity": 0}], ids=str)
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_each_call_gives_what_has_changed_in_all_neighbors(options, sizes):
    rng, index = random.Random(str(options)), SimilarityIndex(**sizes)
    for _ in range(600):
        churn(rng, index, 200, 60)
    for user in range(0, 200, 5):
        index.add(user, rng.sample(range(90), rng.randint(10, 80)))
    watch, lists = index.watch(**options), lists_of(index.all_neighbors(**options))
    assert watch.changes() == {user: lists.get(user, []) for user in index.users()}
    for _ in range(60):
        for _ in range(rng.choice([0, 1, 1, 2, 5, 10, 10, 150])):
            churn(rng, index, 200, 60)
        before, lists = lists, lists_of(index.all_neighbors(**options))
        check_changes(watch, before, lists)
    assert watch.lists.counts().walks > 50  # so it did not always start over


@pytest.mark.parametrize("options", OPTIONS[:-1], ids=str)
def test_the_lists_are_those_of_plain_sets(options):
    events, lists = clustered(1, largest=12), {}
    index = index_of(events)
    watch = index.watch(**options)
    for user, item, _ in events[:60]:
        events.append((user, item, -1))
        index.remove(user, item)
        lists |= watch.changes()
    profiles = oracle.profiles_after(events)
    for user in lists.keys() | profiles.keys():
        expected = oracle.nearest(profiles, profiles.get(user, set()), but=user, **options)
        assert list(map(tuple, lists[user])) == [(u, pytest.approx(s), True) for u, s in expected]


def test_a_removal_shows_at_once():
    index = SimilarityIndex.from_sets({"ada": [0, 1], "bob": [1], "cy": [2]})
    watch = index.watch()
    assert watch.changes() == {
        "ada": [Neighbor("bob", 0.5, True)],
        "bob": [Neighbor("ada", 0.5, True)],
        "cy": [],
    }
    index.remove("bob", 1)
    assert watch.changes() == {"ada": [], "bob": []}
    assert watch.changes() == {}


def test_a_user_who_goes_and_comes_back_is_no_change():
    index = index_of(events := clustered(2))
    watch = index.watch()
    watch.changes()
    index.clear("u3")
    index.add("newcomer", "something else")
    index.add("u3", oracle.profiles_after(events)["u3"])
    assert watch.changes() == {}


def test_expiry_reaches_the_lists_of_users_who_sent_nothing():
    index = SimilarityIndex(expire_after="10s")
    for user, items, seconds in [("ada", [1], 0), ("bob", [1, 2], 5), ("cy", [2], 8)]:
        index.add(user, items, ts=1_700_000_000 + seconds)
    watch = index.watch()
    assert [each.user for each in watch.changes()["bob"]] == ["ada", "cy"]
    index.add("dee", 9, ts=1_700_000_012)
    assert watch.changes() == {"ada": [], "bob": [Neighbor("cy", 0.5, True)]}
    index.add("dee", 9, ts=1_700_009_000)
    assert watch.changes() == {"bob": [], "cy": []}


def test_watches_of_one_index_go_at_their_own_pace():
    rng, index = random.Random(3), index_of(clustered(3))
    watches = {k: index.watch(top_k=k) for k in (1, 2, 3)}
    tables = {k: {} for k in watches}
    for step in range(90):
        index.clear(f"u{rng.randrange(80)}")
        index.add(f"n{step}", rng.sample(range(2000), 300))
        if step == 50:
            del watches[2]
        for k in (k for k in watches if step % k**2 == 0):
            tables[k] |= watches[k].changes()
            assert {u: each for u, each in tables[k].items() if each} == lists_of(
                index.all_neighbors(k)
            )


@pytest.mark.parametrize("is_dropped", [True, False])
def test_users_who_have_gone_give_up_their_slots(is_dropped):
    index = SimilarityIndex()
    watch, sizes = index.watch(1), []
    for first in range(0, 6000, 1000):
        users = np.arange(first, first + 1000)
        index.update(users, users // 2)
        watch.changes()
        index.update(users, users // 2, np.full(1000, -1))
        if is_dropped:
            watch = index.watch(1)
        else:
            watch.changes()
        sizes.append(index.usage().bytes)
    assert sizes[-1] <= sizes[0]


def test_a_watch_outlives_its_index():
    watch = SimilarityIndex.from_sets({"ada": [1], "bob": [1]}).watch()
    gc.collect()
    assert watch.changes().keys() == {"ada", "bob"}


def test_the_work_follows_the_change_and_not_the_data():
    def work_among(groups):
        users = np.repeat(np.arange(20 * groups), 5)
        index = SimilarityIndex()
        index.update(users, users // 20 * 100 + users % 3 + np.arange(len(users)) % 5)
        watch = index.watch(3)
        watch.changes()
        before = watch.lists.counts()
        index.remove(0, 1)
        assert watch.changes()
        return [
            getattr(watch.lists.counts(), name) - getattr(before, name)
            for name in ("searches", "walks", "lists_checked")
        ]

    assert (work := work_among(10)) == work_among(1000)
    assert max(work) <= 20  # the changed user's group


def test_an_interrupt_loses_no_list():
    index = index_of(clustered(4))
    watch, before = index.watch(), lists_of(index.all_neighbors())
    watch.changes()
    index.clear("u1")

    def interrupt(_, event, function):
        if event == "c_return" and function.__name__ == "ds_watch_next":
            raise KeyboardInterrupt

    sys.setprofile(interrupt)
    with pytest.raises(KeyboardInterrupt):
        watch.changes()
    check_changes(watch, before, lists_of(index.all_neighbors()))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"top_k": 0}, "top_k must be a whole number at least 1"),
        ({"top_k": 1001}, "at most 1000"),
        ({"topk": 3}, "did you mean top_k"),
        ({"measure": "hamming", "universe_size": 9}, "share no item"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        SimilarityIndex().watch(**options)


def test_an_index_has_no_topic():
    with pytest.raises(InputError, match="call its watch method"):
        SimilarityIndex().ask(UnwatchQuery())
