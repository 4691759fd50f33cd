"""What must be true of recommendations, whatever the formula."""

import copy
import random
import threading

import numpy as np
import pytest

from dynsim import SimilarityIndex
from tests.core.test_recommend import check_user, churn
from tests.support import oracle
from tests.support.streams import index_of

each_model = pytest.mark.parametrize("model", oracle.VOTERS)


def index_with(profiles, **options):
    return SimilarityIndex.from_sets(profiles, keep_items=True, **options)


def tastes(seed, users=300):
    """Each user holds some of their group's 30 items, some of 10 hits, and some noise."""
    rng = random.Random(seed)
    return {
        f"u{user}": {
            *(f"taste {user % 10}/{n}" for n in rng.sample(range(30), 10)),
            *(f"hit {n}" for n in rng.sample(range(10), 3)),
            *(f"noise {n}" for n in rng.sample(range(2000), 4)),
        }
        for user in range(users)
    }


@each_model
def test_planted_tastes_are_found(model):
    found = index_with(tastes(1)).recommend_all(10, model=model)
    own = [item.startswith(f"taste {user[-1]}/") for user in found for item in found[user].item]
    assert len(own) == 3000
    assert np.mean(own) > {"ridge": 0.9, "votes": 0.5}[model]


def test_a_crowd_of_equal_voters_counts_for_less_than_its_number():
    profiles = {f"clone {n}": ["a", "b", "crowd's"] for n in range(190)}
    profiles |= {f"other {n}": [f"c{n % 5}", f"c{(n + 1) % 5}", "others'"] for n in range(10)}
    index, asked = index_with(profiles), ["a", "b", *(f"c{n}" for n in range(5))]

    firsts = [index.recommend(items=asked, model=m, novelty=0)[0].item for m in ("votes", "ridge")]
    assert firsts == ["crowd's", "others'"]


@each_model
def test_names_and_the_order_of_events_change_nothing(model):
    profiles = tastes(2, users=150)
    rows = [
        (f"new {user}", f"new {item}", 1) for user in profiles for item in sorted(profiles[user])
    ]
    random.Random(0).shuffle(rows)
    renamed = index_of(rows, keep_items=True, seed=7).recommend_all(10**6, model=model)
    for user, found in index_with(profiles).recommend_all(10**6, model=model).items():
        expected = {f"new {item}": score for item, score in found if score > 1e-4}
        scores = dict(renamed[f"new {user}"])
        assert max(abs(scores[item] - score) for item, score in expected.items()) < 1e-5


@each_model
def test_a_removal_gives_the_answer_of_an_index_that_never_had_the_item(model):
    events = list(churn(random.Random(3), 30_000, 800, 400))
    never = index_with(oracle.profiles_after(events))
    assert index_of(events, keep_items=True).recommend_all(model=model) == never.recommend_all(
        model=model
    )


def test_samples_of_popular_items_and_large_users_follow_growth_and_shrinking():
    rng, events, index = random.Random(4), [], SimilarityIndex(keep_items=True)
    crowd = [(user, "hit", 1) for user in range(5000)]
    large = [("large", item, 1) for item in range(7000)]
    events += [(user, rng.randrange(40), 1) for user in range(5000)] + [("large", "hit", 1)]
    events += [("ada", "hit", 1), ("bob", 6999, 1)]
    index.update(*zip(*events, strict=True))
    stages = [crowd[:1500] + large[:3000], crowd[1500:] + large[3000:]]
    stages += [
        [(u, i, -1) for u, i, _ in crowd[a:b] + large[a:b]] for a, b in ((0, 900), (900, 3800))
    ]
    for stage in stages:
        index.update(*zip(*stage, strict=True))
        profiles = oracle.profiles_after(events := events + stage)
        for user in ("ada", "bob"):
            check_user(index, profiles, user)
            assert index.recommend(user, 10**6) == copy.copy(index).recommend(user, 10**6)


def test_a_huge_user_gives_a_sample_even_to_an_asker_whose_items_it_lacks():
    index = index_with({"ada": [1], "huge": range(200_000)})
    assert 1800 < len(index.recommend("ada", 10**6)) < 2300


@each_model
def test_tied_voters_are_not_taken_by_name(model):
    orders = {n: ["phone", "old-case" if n < 1200 else "new-case"] for n in range(1000, 2000)}
    assert index_with(orders).recommend(items="phone", model=model).item.tolist() == [
        "new-case",
        "old-case",
    ]


@each_model
def test_any_list_is_the_start_of_every_longer_one(model):
    index = index_with(tastes(5))
    for noise in range(40):
        whole = index.recommend(items=f"noise {noise}", top_k=10**6, model=model)
        assert all(0 < score <= 1 for score in whole.score)
        for top_k in (1, 3, 10):
            assert (
                index.recommend(items=f"noise {noise}", top_k=top_k, model=model) == whole[:top_k]
            )


@each_model
def test_novelty_favours_items_that_few_hold(model):
    index = index_with(tastes(6))

    def hits(novelty):
        found = index.recommend_all(10, model=model, novelty=novelty)
        return sum(item.startswith("hit") for each in found.values() for item in each.item)

    assert hits(0) > hits(0.3) > hits(1)


@each_model
def test_min_voters_keeps_one_persons_items_to_themself(model):
    index = index_with({"ada": ["rare", "secret", "tea"], "bob": ["rare", "tea"], "cy": ["secret"]})
    assert set(index.recommend(items="rare", model=model).item) == {"secret", "tea"}
    assert index.recommend(items="rare", model=model, min_voters=2).item.tolist() == ["tea"]


def test_everyones_answers_open_by_any_form_of_id_and_make_frames():
    found = index_with({1: [5], 2: [5, 10, 9], 3: [7]}).recommend_all(exclude=11)
    assert isinstance(found, dict)
    assert found[1] == found["1"] == found[np.int64(1)] == found.get(1.0)
    assert (1 in found, 4 in found, None in found, found.get(4)) == (True, False, False, None)
    with pytest.raises(KeyError):
        found[4]
    assert found.to_polars().rows() == [("1", 1, "10", 1.0), ("1", 2, "9", 1.0)]
    assert found.to_pandas(ids=int).to_dict("list") == {
        "user": [1, 1],
        "rank": [1, 2],
        "item": [10, 9],
        "score": [1, 1],
    }
    assert list(index_with({}).recommend_all().to_pandas()) == ["user", "rank", "item", "score"]


def test_everyones_answers_are_the_same_on_any_threads_and_let_updates_in():
    profiles, shares = tastes(7, users=1500), []
    index = index_with(profiles, threads=3)

    def progress(share):
        shares.append(share)
        (other := threading.Thread(target=index.add, args=("apart", len(shares)))).start()
        other.join(60)
        assert not other.is_alive()

    assert index.recommend_all(progress=progress) == index_with(profiles, threads=1).recommend_all()
    assert shares == sorted(shares)
    assert shares[0] < shares[-1] == 1


@each_model
def test_everyones_answers_come_in_parts_of_bounded_work_among_a_crowd(model):
    """Ctrl-C is heard between two parts."""
    index, users = SimilarityIndex(keep_items=True, threads=1), np.arange(100_000)
    index.update(np.tile(users, 2), np.append(users * 0 - 1, users))

    def stop(share):
        raise KeyboardInterrupt(share)

    with pytest.raises(KeyboardInterrupt) as stopped:
        index.recommend_all(model=model, progress=stop)
    assert stopped.value.args[0] * len(users) < {"ridge": 2001, "votes": 100}[model]
