"""Recommendations and kept items in the library, against plain sets."""

import copy
import io
import random

import pytest

from dynsim import InputError, Recommendation, SimilarityIndex
from dynsim.core.config import SketchConfig
from dynsim.core.events import EventBatch, pack
from dynsim.core.table import Table
from dynsim.errors import StateError
from tests.support import oracle
from tests.support.streams import FOLDING_SIZES, grow_and_shrink, index_of

LIKES = {"ada": ["blur", "pulp"], "bob": ["blur", "oasis"], "cy": ["blur", "pulp", "suede"]}


def likes():
    return SimilarityIndex.from_sets(LIKES, keep_items=True)


def churn(rng, count, users, items):
    """It repeats adds and removes. Low items are popular, and a third of all are text."""
    for _ in range(count):
        user, item = rng.randrange(users), int(items * rng.random() ** 3)
        op = rng.choices([1, -1, "clear"], [60, 30, 1])[0]
        yield f"u{user}" if user % 2 else user, item if item % 3 else f"é-{item}", op


def check_user(index, profiles, user, top_k=20, **options):
    for model in oracle.VOTERS:
        shares = oracle.recommended(profiles, profiles.get(user, ()), user, model=model, **options)
        oracle.check_recommended(
            index.recommend(user, top_k, model=model, **options), shares, top_k
        )


@pytest.mark.parametrize(("users", "items"), [(5, 8), (60, 300), (900, 12)])
def test_every_answer_follows_the_events(users, items):
    rng, events, index = random.Random(users), [], SimilarityIndex(keep_items=True)
    for count in (12 * users, 1, 1, users, 3):
        index.update(*zip(*(later := list(churn(rng, count, users, items))), strict=True))
        profiles = oracle.profiles_after(events := events + later)
        everyone = index.recommend_all(7)
        assert everyone.keys() == profiles.keys()
        for user in rng.sample(sorted(profiles), min(len(profiles), 8)):
            assert index.items(user) == sorted(profiles[user])
            check_user(index, profiles, user, rng.choice([1, 7, 10**9]))
            check_user(
                index, profiles, user, novelty=rng.random(), min_voters=rng.choice([1, 2, 9])
            )
            assert everyone[user] == index.recommend(user, 7)
        asked, unwanted = [1, "é-0", "nobody's", 1.0], [2, "é-3"]
        shares = oracle.recommended(profiles, [1, "é-0"], exclude=unwanted)
        oracle.check_recommended(index.recommend(items=asked, exclude=unwanted), shares)


def test_the_next_answer_shows_each_change():
    index = likes()
    assert index.recommend("ada").item.tolist() == ["suede", "oasis"]
    index.remove("cy", "suede")
    assert list(index.recommend("ada")) == [Recommendation("oasis", 1.0)]
    index.add("ada", "oasis")
    assert list(index.recommend("ada")) == []
    index.clear("ada")
    assert (index.recommend("ada").unknown_users, index.items("ada")) == (("ada",), [])
    assert index.recommend(items=[]).unknown_users == ()


def test_those_who_hold_nothing_more_take_no_voters_place():
    profiles = {f"fan {n}": ["blur"] for n in range(2 * oracle.VOTERS["ridge"])} | {
        "bob": LIKES["bob"]
    }
    index = SimilarityIndex.from_sets(profiles, keep_items=True)
    assert index.recommend("fan 1").item.tolist() == ["oasis"]


@pytest.mark.parametrize("seed", range(6))
def test_counts_and_expiry_decide_what_is_held(seed):
    rng, events, min_count = random.Random(seed), [], 1 + seed % 3
    index = SimilarityIndex(keep_items=True, min_count=min_count, expire_after="90s")
    for start in range(10**12, 10**12 + 600_000, 40_000):
        times = rng.sample(range(start, start + 40_000), 150)
        later = [
            (rng.randrange(8), rng.randrange(15), rng.choice([1] * 6 + [-1]), t) for t in times
        ]
        index.update(*zip(*later, strict=True))
        profiles = oracle.active_profiles(events := events + later, min_count, 90_000)
        index = copy.copy(index) if rng.random() < 0.3 else index
        for user in map(str, range(8) if rng.random() < 0.6 else ()):
            assert index.items(user) == sorted(profiles.get(user, ()))
            check_user(index, profiles, user)


def test_a_folded_profile_is_not_given_back_and_is_never_offered_its_own():
    events = grow_and_shrink(0, users=4)
    index = index_of(first := events[: len(events) // 2], keep_items=True, **FOLDING_SIZES)
    profiles = oracle.profiles_after(first)
    user = max(profiles, key=lambda user: len(profiles[user]))
    with pytest.raises(InputError, match=r"folded.*level_capacity"):
        index.items(user)
    check_user(index, profiles, user, 10**6)
    index = copy.copy(index)
    index.update(*zip(*events[len(first) :], strict=True))
    assert index.items(user) == sorted(oracle.profiles_after(events)[user])


def test_a_huge_profile_asks_with_some_items_and_is_offered_none_of_them():
    index = SimilarityIndex(keep_items=True)
    index.add("ada", range(30_000))
    index.add("bob", range(20_000, 55_000))
    index.add("cy", [*range(100), "blur"])
    found = index.recommend("ada", 10**6, model="votes")
    assert set(found.item) == {"blur", *map(str, range(30_000, 55_000))}
    assert found == index.recommend_all(10**6, model="votes")["ada"]
    assert {"blur"} < set(index.recommend("ada", 10**6).item) < set(found.item)


def test_items_whose_keys_collide_keep_their_own_names():
    twins = {"ada": ["i475884"], "bob": ["i468247"]}
    index = SimilarityIndex.from_sets(twins, keep_items=True)
    assert index.compare("ada", "bob").intersection == 1
    assert {user: index.items(user) for user in twins} == twins


@pytest.mark.parametrize(
    ("options", "leave"),
    [
        ({}, lambda index, items: index.remove("ada", items)),
        ({"sample_size": 16}, lambda index, items: index.clear("ada")),
        ({"min_count": 1}, lambda index, items: index.remove("ada", items)),
        ({"expire_after": "1s"}, lambda index, items: None),
    ],
)
def test_names_go_with_their_last_holder(options, leave):
    index, sizes = SimilarityIndex(keep_items=True, **options), []
    for turn in range(30):
        items = [f"name {turn} of {n}" * 20 for n in range(300)]
        index.add("ada", [*items, "stays"], ts=10**9 + 10 * turn)
        leave(index, items)
        sizes.append(index._table.usage().bytes)  # with no query between
    assert sizes[-1] < 2 * sizes[2]
    saved = index.__reduce__()[1][0]
    assert b"name 20 of" not in saved


def test_without_keep_items_it_says_how_and_saves_format_1():
    index = SimilarityIndex.from_sets(LIKES)
    for ask in (lambda: index.recommend("ada"), lambda: index.items("ada"), index.recommend_all):
        with pytest.raises(InputError, match=r"keep_items=True.*--keep-items"):
            ask()
    saved = [each.__reduce__()[1][0] for each in (index, likes())]
    assert [(s[8], b"keep_items" in s, b"suede" in s) for s in saved] == [(1, 0, 0), (2, 1, 1)]
    assert SimilarityIndex.read(io.BytesIO(saved[1])).recommend("ada") == likes().recommend("ada")


def test_a_table_that_keeps_items_refuses_input_without_names():
    plain, keeping = Table(SketchConfig()), Table(SketchConfig.from_options(keep_items=True))
    plain.apply(batch := EventBatch(["ada"], ["blur"], None))
    with pytest.raises(StateError):
        keeping.apply_packed(pack(batch, 0, 1)[0], 0)
    with pytest.raises(StateError):
        keeping.import_states(next(plain.export_all(99)), mark_stored=False)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({}, "user or items"),
        ({"user": "ada", "offset": -1}, "offset must be"),
        ({"user": "ada", "top_k": 0}, "top_k must be .* at least 1"),
        ({"user": "ada", "exclude": [""]}, "item is empty"),
        ({"user": "ada", "model": "als"}, "model must be ridge or votes"),
        ({"user": "ada", "novelty": 1.5}, "novelty must be .* at most 1"),
        ({"user": "ada", "novelty": float("nan")}, "novelty must be"),
        ({"user": "ada", "min_voters": 0}, "min_voters must be .* at least 1"),
        ({"user": "ada", "model": "votes", "min_voters": 201}, "min_voters must be at most 200"),
        ({"user": "ada", "exlude": ["blur"]}, "exclude"),
    ],
)
def test_a_bad_query_is_named(options, problem):
    with pytest.raises(InputError, match=problem):
        likes().recommend(**options)


def test_keep_items_is_true_or_false():
    with pytest.raises(InputError, match="keep_items must be True or False, not 'no'"):
        SimilarityIndex(keep_items="no")


def test_exclude_drops_rows_and_changes_no_score():
    assert likes().recommend("ada", exclude="suede") == likes().recommend("ada")[1:]


def test_a_folded_profile_that_was_emptied_has_no_items():
    index = SimilarityIndex(keep_items=True)
    for change in (index.add, index.add, index.remove):
        change("ada", range(5000))
    assert index.items("ada") == []


def test_the_result_knows_its_items_and_shows_an_unknown_user():
    index = SimilarityIndex.from_sets({1: [5], 2: [5, 10]}, keep_items=True)
    found = index.recommend(1)
    assert all(each in found for each in (10, "10", ("10", 1.0)))
    assert not any(each in found for each in (5, ("10", 0.5)))
    assert repr(index.recommend("eve")) == "<Recommendations of length 0, 'eve' is unknown: []>"


def test_the_result_makes_frames():
    found = SimilarityIndex.from_sets({1: [5], 2: [5, 10, 9]}, keep_items=True).recommend(1)
    assert (found[0], list(found[1:])) == (("10", 1.0), [("9", 1.0)])
    assert found.to_pandas(ids=int).to_dict("list") == {"item": [10, 9], "score": [1, 1]}
    assert found.to_polars().rows() == list(found)
    assert found[:0].to_polars(ids=int).columns == list(found[:0].to_pandas()) == ["item", "score"]
    with pytest.raises(InputError, match="the item 'suede' is not an integer"):
        likes().recommend("ada").to_polars(ids=int)
