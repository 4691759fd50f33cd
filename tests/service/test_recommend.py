"""Recommendations through real Kafka, and from files. Each must equal the library's."""

import json
import random

import pytest

from dynsim import Client, InputError
from dynsim.core.queries import parse_query
from tests.core.test_filters import questions, shop
from tests.core.test_recommend import churn
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.schemas import validator
from tests.support.streams import index_of

EVENTS = list(churn(random.Random(0), 9000, 900, 60))


def test_the_app_the_file_and_the_library_agree(app, dynsim, tmp_path):
    app.start("--keep-items")
    app.start("--keep-items", name="b")
    client, index = Client(app.where[1], app_id=app.id), index_of(EVENTS, keep_items=True)
    client.update(*zip(*EVENTS, strict=True))
    profiles = oracle.profiles_after(EVENTS)
    oracle.check_recommended(
        client.recommend("u1"), oracle.recommended(profiles, profiles["u1"], "u1")
    )
    for asked in (
        {"user": 2, "top_k": 3},
        {"items": ["é-0"], "exclude": [1]},
        {"user": "nobody"},
        {"user": 2, "model": "votes", "novelty": 0.4, "min_voters": 3},
    ):
        assert client.recommend(**asked) == index.recommend(**asked)
    assert client.items("u1") == sorted(profiles["u1"])
    for kind, schema in (("recommend", "recommendation"), ("items", "item")):
        message = app.ask(kind, user="u1").messages[0]
        validator(schema).validate(message)
        assert message["user"] == "u1"

    lines = (json.dumps(dict(zip(("user", "item", "op"), each, strict=True))) for each in EVENTS)
    (tmp_path / "events.jsonl").write_text("\n".join(lines))
    flags = [
        "--item",
        "é-0",
        "--exclude",
        1,
        "--top-k",
        4,
        "--novelty",
        0.5,
        "--min-voters",
        2,
        "--output-format",
        "jsonl",
    ]
    printed = dynsim("recommend", "events.jsonl", *flags).stdout
    assert printed == dynsim("query", "recommend", *flags, *app.where).stdout
    rows = [tuple(json.loads(line).values()) for line in printed.splitlines()]
    assert rows == list(index.recommend(items="é-0", exclude=1, top_k=4, novelty=0.5, min_voters=2))
    printed = dynsim("items", "events.jsonl", "u1").stdout
    assert printed == dynsim("query", "items", "u1", *app.where).stdout
    assert printed.split() == ["item", *index.items("u1")]


def test_descriptions_count_in_the_next_answer(app, dynsim, tmp_path):
    app.start("--keep-items")
    events, described = shop(rng := random.Random(1), users=200, items=300)
    client, index = Client(app.where[1], app_id=app.id), index_of(events, keep_items=True)
    client.update(*zip(*events, strict=True))
    (tmp_path / "items.json").write_text(json.dumps([row._asdict() for row in described]))
    dynsim("describe", "items.json", *app.where)
    index.describe_all(described)
    for query in map(parse_query, questions(rng, 5, users=200, items=300)):
        assert client.ask(query) == index.ask(query)
    for engine in (client, index):
        engine.add("u1", '"quoted"')
        engine.describe('"quoted"', tags="odd one", title="Quoted")
        engine.describe(0, hidden=True)
    for value in (b"{", {"Hidden": False}, {"tags": [1.5]}):
        app.produce(value, "0", topic="items")
    app.produce({"title": "no key"}, topic="items", key=b"\0\0\0\7")
    app.flush()
    assert client.popular(tags="odd one").title.tolist() == ["Quoted"]
    assert client.popular() == index.popular()
    wait_until(lambda: len(app.dead_letters()) == 4, "the dead letters")
    assert b"did you mean hidden" in dict(app.dead_letters()[1].headers())["dynsim.reason"]
    answer = app.ask("recommend", user="u1", items=["unheld"], fallback=True, explain=True)
    validator("recommendation").validate(answer.messages[0])
    assert answer.done["unknown_items"] == ["unheld"]
    index.save(tmp_path / "saved")
    flags = ["--all", "--tag", "even", "--fallback", "--explain", "--top-k", 2]
    printed = dynsim("query", "recommend", *flags, *app.where).stdout
    assert printed == dynsim("recommend", "saved", *flags).stdout
    assert printed.count("\n") == 1 + 2 * len(index)


def test_names_outlast_a_kill_and_go_with_a_forgotten_user(make_app):
    app = make_app("--keep-items", "--checkpoint-interval", "20ms", "--sample-size", "4")
    first, client = app.start(), Client(app.where[1], app_id=app.id)
    client.update(["ada", "bob", "bob", "cy", "cy"], ["blur", "blur", "a secret", "blur", "pulp"])
    client.add("dee", range(100))
    client.forget("nobody")  # which returns after a checkpoint
    client.add("cy", "suede")
    assert len(client.recommend("ada")) == 3
    first.kill()
    app.start(name="b")
    assert client.recommend("ada").item.tolist() == ["a secret", "pulp", "suede"]
    with pytest.raises(InputError, match="level_capacity"):
        client.items("dee")
    client.forget("bob")
    client.remove("cy", "pulp")
    assert list(client.recommend("ada")) == [("suede", 1.0)]
    stored = {each.key(): each.value() for each in app.cluster.read_all(app.topic("changelog"))}
    assert {name for name in (b"secret", b"blur") if name in repr(stored).encode()} == {b"blur"}


def test_an_app_without_items_says_how_to_get_them(app, dynsim):
    worker = app.start()
    app.send([("ada", "blur", 1), ("bob", "blur", 1), ("bob", "oasis", 1)])
    assert "--keep-items" in dynsim("query", "recommend", "ada", *app.where, status=2).stderr
    assert app.users() == ["ada", "bob"]
    assert json.loads(dynsim("status", "--json", *app.where).stdout)["format"] == 1
    worker.stop()
    assert not any(b"blur" in each.value() for each in app.cluster.read_all(app.topic("updates")))
    assert "keep_items is True but was False" in app.start("--keep-items").refusal()
    dynsim("reset", "--yes", *app.where)
    app.start("--keep-items")
    assert dynsim("query", "recommend", "ada", *app.where).stdout == "item,score\noasis,1.000000\n"
    assert json.loads(dynsim("status", "--json", *app.where).stdout)["format"] == 3


def test_the_file_commands_say_what_is_wrong(dynsim, tmp_path):
    rows = b"user,item\nada,1\nbob,1\nbob,=cmd()\n"
    assert dynsim("recommend", "-", "ada", stdin=rows).stdout == "item,score\n'=cmd(),1.000000\n"
    assert "'eve' is unknown" in dynsim("recommend", "-", "eve", stdin=rows).stderr
    assert "'eve' is unknown" in dynsim("items", "-", "eve", stdin=rows).stderr
    assert "USER, --item or both" in dynsim("recommend", "-", stdin=rows, status=2).stderr
    index_of(EVENTS[:9]).save(tmp_path / "plain.dynsim")
    assert "keep_items=True" in dynsim("recommend", "plain.dynsim", "u1", status=2).stderr
