"""For a product page: similar and popular items, filters, pages, fallbacks and reasons."""

import copy
import io
import random

import numpy as np
import pytest

from dynsim import Description, InputError, SimilarityIndex
from dynsim.core.queries import parse_query
from tests.core.test_recommend_models import each_model, index_with, tastes
from tests.support import oracle
from tests.support.streams import index_of

DIVISORS = {"even": 2, "third": 3, "rare": 37}


def shop(rng, users, items):
    """Skewed events with removals, and descriptions that some items lack."""
    picks = [
        (f"u{rng.randrange(users)}", int(items * rng.random() ** 2.5)) for _ in range(9 * users)
    ]
    events = [(*pick, 1) for pick in picks] + [(*pick, -1) for pick in rng.sample(picks, 2 * users)]
    described = [
        Description(
            str(n),
            tuple(t for t, d in DIVISORS.items() if n % d == 0),
            f"Title {n}" if n % 4 else None,
            n % 11 == 7,
        )
        for n in range(items + 5)
        if n % 13 != 12
    ]
    return events, described


def questions(rng, count, users, items):
    def some(most):
        return rng.sample(range(items + 3), rng.randint(0, most))

    def one():
        kinds = [
            {
                "type": "similar-items",
                "item": rng.randrange(20),
                "measure": rng.choice(["cosine", "jaccard"]),
            },
            {"type": "popular"},
            {"user": f"u{rng.randrange(users + 9)}", "fallback": True, "model": "votes"},
            {"user": f"u{rng.randrange(users)}", "items": some(4), "explain": True},
            {"items": some(2), "fallback": True, "explain": True},
        ]
        options = {
            "offset": rng.randrange(9),
            "exclude": some(30),
            "only": some(items // 3),
            "tags": rng.sample([*DIVISORS, "even"], rng.randint(1, 2)),
            "min_voters": rng.randint(1, 3),
        }
        chosen = dict(rng.sample(list(options.items()), rng.randint(0, 3)))
        return {"type": "recommend", "top_k": rng.choice([1, 5, 60])} | rng.choice(kinds) | chosen

    return [one() for _ in range(count)]


def passing(scores, described, exclude=(), only=None, tags=(), **_):
    known = {row.item: row for row in described}
    return {
        item: score
        for item, score in scores.items()
        for row in [known.get(item, Description(item))]
        if not row.hidden
        and set(tags) <= set(row.tags)
        and int(item) not in exclude
        and (only is None or int(item) in only)
    }


def expected_page(index, profiles, described, query):
    """`index` has no descriptions, and gives the whole list that the filters then cut."""
    least, popular = query.get("min_voters", 1), {}
    if query["type"] == "popular":
        near = oracle.popular(profiles, least)
    elif query["type"] == "similar-items":
        near = oracle.similar_items(profiles, query["item"], query["measure"], least)
    else:
        asker = {name: query.get(name) for name in ("user", "items", "model")}
        near = dict(index.recommend(**asker, top_k=10**6, min_voters=least))
    near = passing(near, described, **query)
    if query.get("fallback"):
        taken = {*near, *profiles.get(query.get("user"), ()), *map(str, query.get("items", ()))}
        shares, last = (
            passing(oracle.popular(profiles, least), described, **query),
            min(near.values(), default=1),
        )
        popular = {item: last * share for item, share in shares.items() if item not in taken}
    rows = [(*row, "neighbors") for row in oracle.page(near, 10**6)]
    rows += [(*row, "popular") for row in oracle.page(popular, 10**6)]
    return rows[query.get("offset", 0) :][: query["top_k"]]


@pytest.mark.parametrize("seed", range(4))
def test_random_questions_against_plain_sets(seed):
    events, described = shop(rng := random.Random(seed), users=400, items=900)
    plain, profiles = index_of(events, keep_items=True), oracle.profiles_after(events)
    index, held = copy.copy(plain), set().union(*profiles.values())
    index.describe_all(described)
    titles, hidden = (
        {row.item: row.title for row in described},
        {r.item for r in described if r.hidden},
    )
    for query in questions(rng, 150, users=400, items=900):
        found, rows = (
            index.ask(parse_query(query)),
            expected_page(plain, profiles, described, query),
        )
        assert list(found) == [row[:2] for row in rows], query
        assert query["type"] == "popular" or found.source.tolist() == [row[2] for row in rows]
        assert found.title.tolist() == list(map(titles.get, found.item))
        given = [str(item) for name in ("items", "exclude", "only") for item in query.get(name, ())]
        assert set(found.unknown_items) == {*given, str(query.get("item", 0))} - held
        own = {*profiles.get(query.get("user"), ()), *map(str, query.get("items", ()))}
        assert all(
            len(set(each)) == len(each) <= 3 and set(each) <= own - hidden for each in found.because
        )


def test_popular_and_similar_items_follow_every_add_and_remove():
    rng, index, events = random.Random(5), SimilarityIndex(keep_items=True), []
    for step in range(1200):
        is_add = rng.random() < (0.8 if step % 600 < 300 else 0.1)
        events.append((rng.randrange(20), rng.randrange(6), 1 if is_add else -1))
        index.update(*zip(events[-1], strict=True))
        profiles = oracle.profiles_after(events)
        assert list(index.popular(2)) == oracle.page(oracle.popular(profiles), 2)
        assert list(index.similar_items(0)) == oracle.page(oracle.similar_items(profiles, 0))


def test_similar_items_are_exact_up_to_2000_holders_and_close_after():
    profiles = {
        user: {"hit", f"half {user % 2}", f"own {user}", *(["less"] * (user < 2000))}
        for user in range(9000)
    }
    index = index_with(profiles)
    assert list(index.similar_items("less")) == oracle.page(oracle.similar_items(profiles, "less"))
    exact = oracle.similar_items(profiles, "hit")
    found = index.similar_items("hit", 4)
    assert set(found.item[:3]) == {"half 0", "half 1", "less"}
    assert dict(found) == pytest.approx({item: exact[item] for item in found.item}, rel=0.15)


def test_pages_never_repeat_or_skip_among_ties_and_across_the_fallback():
    index = index_with({"ada": [0], "bob": range(25), **{n: [100 + n // 2] for n in range(60)}})
    whole = index.recommend("ada", 99, fallback=True)
    pages = [index.recommend("ada", 7, offset=at, fallback=True) for at in range(0, 70, 7)]
    assert [row for page in pages for row in page.offers()] == list(whole.offers())
    assert whole.source.tolist() == ["neighbors"] * 24 + ["popular"] * 30
    assert (np.diff(whole.score) <= 0).all()


@each_model
def test_what_a_user_has_just_done_counts_most(model):
    profiles, latest = tastes(7), ["taste 3/1", "taste 3/2", "taste 5/1", "taste 5/2", "taste 3/1"]
    index = index_with(profiles)
    for user in ("u0", "u3", "nobody"):
        shares = oracle.recommended(
            profiles, profiles.get(user, ()), user, model=model, latest=latest
        )
        oracle.check_recommended(index.recommend(user, items=latest, model=model), shares)
    for order in ([3, 5], [5, 3]):
        items = [f"taste {group}/{n}" for group in order for n in range(4)]
        found = index.recommend("u0", 5, items=items, model=model, novelty=0.5)
        assert all(item.startswith(f"taste {order[-1]}/") for item in found.item)
    assert index.items("u0") == sorted(profiles["u0"])


@each_model
def test_taking_a_reason_away_lowers_an_item_more_than_taking_another_away(model):
    profiles, drops = tastes(8), {True: [], False: []}
    index = index_with(profiles)
    for user in list(profiles)[:25]:
        found = index.recommend(user, 5, explain=True, model=model)
        for taken in sorted(profiles[user]):
            index.remove(user, taken)
            after = dict(index.recommend(user, only=found.item, model=model))
            index.add(user, taken)
            for (item, score), reasons in zip(found, found.because, strict=True):
                assert len(reasons) == 3
                drops[taken in reasons].append(score - after.get(item, 0))
    assert np.mean(drops[True]) > 0.02 + np.mean(drops[False])


def test_a_hidden_item_still_counts_towards_taste():
    index = index_with({"ada": ["gone"], "bob": ["gone", "tea"], "cy": ["tea"]})
    index.describe("gone", hidden=True)
    assert list(index.recommend("ada", explain=True).offers()) == [("tea", 1.0, None, [], None)]
    assert index.similar_items("gone").item.tolist() == ["tea"]
    assert not index.recommend("cy", fallback=True)
    index.describe("gone")
    assert index.recommend("ada", explain=True).because.tolist() == [["gone"]]


def test_descriptions_are_replaced_deleted_and_saved_and_do_not_pile_up():
    rng, index, known = random.Random(9), index_with({"ada": range(25)}), {}
    for step in range(6000):
        item = str(rng.randrange(50))
        row = Description(item, (f"once {step}", str(step % 3)), f"é\0{step}", step % 5 == 0)
        known[item] = row if step % 7 else None
        index.describe(*known[item] or [item])
    assert index.usage().bytes < 100_000
    index.save(saved := io.BytesIO())
    for each in (index, SimilarityIndex.load(io.BytesIO(saved.getvalue()))):
        assert {item: each.description(item) for item in known} == known
        shown = [
            r.item
            for r in known.values()
            if r and not r.hidden and "1" in r.tags and int(r.item) < 25
        ]
        assert each.popular(99, tags=1).item.tolist() == sorted(shown)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"tags": range(65)}, "65 tags, and the most is 64"),
        ({"tags": ["x" * 1025]}, "tag .* is longer than 1,024 bytes"),
        ({"tags": [""]}, "tag is empty"),
        ({"tags": {"a": 1}}, "tag must be a string"),
        ({"title": "é" * 2049}, "longer than 4,096 bytes"),
        ({"title": ["a"]}, "title must be text"),
        ({"title": "\ud800"}, "not valid Unicode"),
        ({"hidden": "false"}, "hidden must be true or false"),
    ],
)
def test_a_bad_description_is_refused_and_the_one_before_stays(fields, cause):
    index = SimilarityIndex(keep_items=True)
    index.describe(7, "rock", 1917, np.True_)
    with pytest.raises(InputError, match=f"item '7': .*{cause}"):
        index.describe_all([Description("8", ("pop",)), Description("7", **fields)])
    assert (index.description("7"), index.description(8)) == (("7", ("rock",), "1917", True), None)


def test_frames_have_the_columns_that_were_asked_for():
    index = index_with({1: [5], 2: [5, 6], 3: [7]})
    assert (
        list(index.recommend(1).to_pandas())
        == list(index.popular().to_pandas())
        == ["item", "score"]
    )
    index.describe(6, title="Six")
    found = index.recommend(1, fallback=True, explain=True)
    rows = [(6, 1.0, "neighbors", [5], "Six"), (7, 1 / 3, "popular", [], None)]
    assert found.to_polars(ids=int).rows() == rows
    assert found.to_pandas(ids=int).iloc[0].tolist() == list(rows[0])
    everyone = index.recommend_all(fallback=True, explain=True, offset=1)
    assert everyone[1] == index.recommend(1, fallback=True, explain=True, offset=1)
    assert everyone.to_polars().rows()[0] == ("1", 2, "7", 1 / 3, "popular", [], None)
