"""Filters, fallbacks and reasons through the roles, while descriptions change and workers crash."""

import json
import random

import pytest

from dynsim import Description
from dynsim.core.queries import parse_query, recommend_steps
from dynsim.core.queries.voter_requests import ReadMostHeld
from tests.core.test_filters import questions, shop
from tests.simulation.app import TOPICS
from tests.simulation.test_recommend import ask, check, filled_app, play
from tests.support.streams import index_of

EVENTS, DESCRIBED = shop(random.Random(0), users=30, items=40)
BURST = [
    {"user": "u1", "top_k": 30, "tags": ["even"], "fallback": True, "explain": True},
    {"user": "nobody", "top_k": 2, "offset": 1, "fallback": True},
    {"user": "u2", "items": [3, "unheld", 5], "top_k": 3, "explain": True},
    {"type": "similar-items", "item": 1, "top_k": 3, "only": [2, 3, 4, 5, 6, "unheld"]},
    {"type": "popular", "top_k": 3, "tags": ["even", "third"]},
]


def index_with(events, described):
    index = index_of(events, keep_items=True)
    index.describe_all(described)
    return index


def test_a_crash_after_each_transaction_of_a_burst():
    for number in play(EVENTS, BURST, described=DESCRIBED):
        print(f"crash_after={number}")
        play(EVENTS, BURST, number, DESCRIBED)


@pytest.mark.parametrize("seed", range(3))
def test_random_questions_where_shards_must_name_ever_more_popular_items(seed, monkeypatch):
    monkeypatch.setattr(recommend_steps, "_FIRST_POPULAR", 1)
    monkeypatch.setattr(recommend_steps, "_DEEPER", 3)
    monkeypatch.setattr(recommend_steps, "_FEW_TAGGED", 60)
    monkeypatch.setattr(recommend_steps, "_MOST_TIES_TO_NAME", 2)
    events, described = shop(rng := random.Random(seed), users=200, items=300)
    play(events, questions(rng, 40, users=200, items=300), described=described * bool(seed))


def test_a_rare_tag_does_not_make_the_shards_name_their_items(monkeypatch):
    monkeypatch.delattr(ReadMostHeld, "serve")
    play(EVENTS, [BURST[0], {"type": "popular", "tags": ["unused"]}], described=DESCRIBED)


def test_a_query_that_is_taken_over_keeps_the_descriptions_that_it_began_with():
    query, hidden = (
        {"user": "u1", "top_k": 99},
        [Description(str(n), hidden=True) for n in range(9)],
    )
    answers = [
        list(index_with(EVENTS, rows).recommend(**query))
        for rows in (DESCRIBED, DESCRIBED + hidden)
    ]
    seen = set()
    for number in play(EVENTS, [query], described=DESCRIBED):
        with filled_app(EVENTS, number, DESCRIBED) as app:
            crash = app.kafka.after_commit

            def hide_and_crash(app=app, crash=crash, number=number):
                app.describe(hidden * (len(app.kafka.transactions) == number))
                crash()

            app.kafka.after_commit = hide_and_crash
            (answer,) = ask(app, [query])
        seen.add(answers.index([(row["item"], row["score"]) for row in answer.messages]))
    assert seen == {0, 1}


def dead_letters(app):
    partitions = app.kafka.existing_topic(TOPICS.dead_letters).partitions
    return sorted(each.value() for p in partitions for each in app.kafka.fetch(p, 0))


def test_the_description_before_a_bad_one_outlasts_compaction():
    query, bad = {"type": "popular", "top_k": 99, "tags": ["even"]}, [b"[", b'{"hiden": true}']
    with filled_app(EVENTS, described=DESCRIBED) as app:
        for item, value in zip((b"2", b"4"), bad, strict=True):
            app.kafka.append(TOPICS.items, value, item)
        index = index_with(EVENTS, DESCRIBED)
        assert {"2", "4"} <= set(index.ask(parse_query(query)).item)
        for change in ([], [], [Description("2")], []):
            app.describe(change)
            index.describe_all(change)
            check(app.ask(query), query, index)
            app.run_until_quiet()
            app.kafka.compact(TOPICS.items)
            app.restart()
            replica = app.replica(app.kafka)
            replica.catch_up()
            replica.close()
            assert replica.ask(parse_query(query)) == index.ask(parse_query(query))
        assert dead_letters(app) == bad
        app.kafka.append(TOPICS.items, json.dumps({"tags": 1.5}).encode(), b"2")
        check(app.ask(query), query, index)
