"""The service gives the library's answers, for any number of workers and shards."""

import json
import random
import shutil

import msgpack
import pytest

from dynsim import Comparison, SimilarityIndex
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.schemas import validator
from tests.support.streams import clustered, index_of

SMALL = {"sample_size": 64, "level_capacity": 64}
SMALL_FLAGS = ("--sample-size", "64", "--level-capacity", "64")
SEARCHES = [
    {"threshold": 0.3},
    {"threshold": 1.0},
    {"threshold": 0.3, "top_k": 2},
    {"threshold": 0.6, "measure": "dice", "root": 0.8, "min_items": 20},
    {"threshold": 0.97, "measure": "hamming", "universe_size": 2000},
    {"threshold": 0.4, "measure": [1, 0, 0.5, 2], "rows": 2, "bands": 9, "verify": False},
    {"threshold": 0.5, "measure": "cosine", "method": "bands"},
]


def rows(answer):
    return sorted((m["user_a"], m["user_b"], m["similarity"], m["exact"]) for m in answer.messages)


@pytest.mark.parametrize(
    ("workers", "shards", "flags"),
    [(1, 1, ()), (2, 12, ("--block-bytes", "8000", "--proactive-threshold", "0.3"))],
)
def test_every_query_equals_the_library(make_app, workers, shards, flags):
    app = make_app(*SMALL_FLAGS, *flags, shards=shards)
    events = clustered(1, users=160, largest=300)
    index = index_of(events, **SMALL)
    for user, item, _ in events:  # unkeyed, and in both encodings
        event = {"user": user, "item": item}
        app.produce(msgpack.packb(event) if item % 7 == 0 else event, partition=item % 3)
    started = [app.start(name=f"w{number}") for number in range(workers)]
    wait_until(lambda: all(w.shard_count() == shards // workers for w in started), "the shards")

    asked = [(app.submit(**search), index.pairs(**search)) for search in SEARCHES]
    for search in [*SEARCHES, {"top_k": 3}, {}]:
        user = "u3" if len(asked) % 2 else "u77"
        asked.append(
            (app.submit("neighbors", user=user, **search), index.neighbors(user, **search))
        )
    for search in [
        {"threshold": 0.6},
        {"top_k": 2, "max_pairs": 99},
        {"top_k": 2, "measure": "overlap"},
        *(search | {"top_k": 1} for search in SEARCHES[3:]),
    ]:
        asked.append((app.submit("all-neighbors", **search), index.all_neighbors(**search)))
    for items in ([item for user, item, _ in events if user in ("u3", "u77")], []):
        asked.append((app.submit("neighbors", items=items), index.neighbors(items=items)))
    assert {pair.exact for _, expected in asked for pair in expected} == {True, False}
    for query_id, expected in asked:
        answer = app.answer(query_id)
        assert rows(answer) == sorted(expected)
        assert answer.done["users"] == 160

    users = ["u1", "u2", "u90", "nobody"]
    answer = app.ask("compare", users=users, measure="anderberg")
    found = [Comparison(*(m[name] for name in Comparison._fields)) for m in answer.messages]
    assert sorted(found) == sorted(index.compare(*users, measure="anderberg"))
    assert answer.done["unknown_users"] == ["nobody"]
    assert app.ask("neighbors", user="nobody").done["unknown_users"] == ["nobody"]
    assert app.ask("users", count=7).done["picked_users"] == index.users(7)

    for worker in started:
        worker.stop()
        shutil.rmtree(worker.state_dir)
    app.start()
    assert rows(app.ask(threshold=0.3)) == sorted(index.pairs(0.3))
    for record in app.cluster.read_all(app.topic("pairs")):
        message = json.loads(record.value())
        validator(message["type"]).validate(message)
        assert record.key().decode() == message.get("user_a", message["query_id"])


def test_the_planner_picks_as_the_library_does(app):
    """At this recall the bands miss many pairs, so another choice would show."""
    index = SimilarityIndex()
    events = [
        (user, user // 2 * 100 + user % 2 * 5 + n, 1) for user in range(10_000) for n in range(15)
    ]
    index.update(*zip(*events, strict=True))
    app.start()
    app.send(events)
    by_bands, by_lists = index.pairs(0.5, recall=0.3), index.pairs(0.5, recall=0.3, top_k=1)
    assert 0 < len(by_bands) < len(by_lists) == 5000
    assert rows(app.ask(threshold=0.5, recall=0.3)) == sorted(by_bands)
    assert rows(app.ask(threshold=0.5, recall=0.3, top_k=1)) == sorted(by_lists)


@pytest.mark.parametrize("transactional", [False, True])
def test_a_query_straight_after_a_flush_sees_every_event(app, transactional):
    app.start(name="a"), app.start(name="b")
    producer = app.cluster.producer(**({"transactional.id": app.id} if transactional else {}))
    for round_number in range(1, 16):
        if transactional:
            producer.begin_transaction()
        app.send([(f"{round_number}-{user}", user, 1) for user in range(30)], producer)
        if transactional:
            producer.commit_transaction()
        assert app.ask(threshold=1.0).done["users"] == 30 * round_number


def test_cleared_and_emptied_users_leave_no_state(app):
    worker = app.start()
    users = ("cleared", "emptied", "stays")
    app.send([(user, item, 1) for user in users for item in range(5000)])
    assert len(app.ask(threshold=0.9).messages) == 3
    worker.stop()
    assert app.stored_users() == set(users)
    worker = app.start()
    app.send([("cleared", None, "clear"), *(("emptied", item, -1) for item in range(5000))])
    answer = app.ask(threshold=0.01)
    assert (answer.messages, answer.done["users"]) == ([], 1)
    worker.stop()
    assert app.stored_users() == {"stays"}


def test_identical_users_give_a_truncated_answer(app):
    app.start()
    app.send([(user, "hit", 1) for user in range(20_000)])
    answer = app.ask(threshold=0.5, max_pairs=100)
    assert (answer.done["status"], len(answer.scores)) == ("truncated", 100)
    assert app.ask("neighbors", user=5, top_k=2).scores == {("5", "0"): 1, ("5", "1"): 1}


def test_a_large_answer_does_not_hold_up_a_later_query(app):
    worker = app.start().ready()
    app.send([(user, "hit", 1) for user in range(4000)])  # 7,998,000 pairs

    def records_in(topic):
        return sum(app.cluster.end_offsets(app.topic(topic)).values())

    app.submit(threshold=0.5)
    wait_until(lambda: records_in("pairs") > 100_000, "its first pairs")
    app.submit("users", id="later")
    assert worker.first_completed() == "later"


def test_an_answer_of_exactly_max_pairs_is_complete(make_app):
    app = make_app("--answer-format", "msgpack", "--block-bytes", "1")
    app.start()
    app.send([(user, "hit", 1) for user in range(5)])
    assert app.ask(threshold=1, max_pairs=10).done["status"] == "complete"
    assert app.ask(threshold=1, max_pairs=9).done["status"] == "truncated"
    assert msgpack.unpackb(app.cluster.read_all(app.topic("pairs"))[0].value())["query_id"]


def test_the_activity_policy_waits_for_a_lagging_partition_and_survives_a_restart(make_app):
    app = make_app("--min-count", "2", "--expire-after", "100s")
    rng, start = random.Random(4), 1_600_000_000
    events = [
        (rng.randrange(12), rng.randrange(10), rng.choices([1, -1], [9, 1])[0], start + moment / 4)
        for moment in range(4000)
    ]
    events += [("silent", item, 1, start + 5) for item in range(10)] * 2
    late = [event for event in events if event[0] in (0, 1, 2, "silent")]
    worker = app.start()
    app.send([event for event in events if event not in late])
    app.produce({"user": 5, "item": 1, "ts": "2999-01-01"})
    app.ask("users")
    worker.stop()
    app.start(name="b")
    app.send(late)
    profiles = oracle.active_profiles(events, 2, 100)
    assert "silent" not in profiles
    answer = app.ask(threshold=0.2, recall=1)
    assert answer.scores == oracle.exact_pairs(profiles, 0.2) != {}
    assert answer.done["users"] == len(profiles)
    assert b"future" in dict(app.dead_letters()[0].headers())["dynsim.reason"]

    # One user's event moves the clock on every shard. With no ts, its Kafka timestamp counts.
    for _ in range(2):
        app.produce({"user": "new", "item": 1}, timestamp=(start + 5000) * 1000)
    assert app.ask("users", count=5).done["picked_users"] == ["new"]


def test_the_commands_agree_with_those_on_a_file(app, dynsim, tmp_path):
    events = clustered(2)
    events += [(user, item, -1) for user, item, _ in events[::5]]
    (tmp_path / "likes.csv").write_text(
        "user,item,op\n" + "".join(f"{u},{i},{op}\n" for u, i, op in events)
    )
    app.start()
    assert f"sent {len(events):,} events" in dynsim("send", "likes.csv", *app.where).stderr
    for command, *arguments in [
        ("pairs", "--threshold", 0.3),
        ("pairs", "--threshold", 0.3, "--top-k", 1, "--output-format", "jsonl"),
        ("neighbors", "u1", "--top-k", 4, "--measure", "dice"),
        ("neighbors", "--all", "--top-k", 2, "--measure", "cosine"),
        ("neighbors", *(f"--item={item}" for _, item, _ in events[:9])),
        ("compare", "u1", "u2", "u3"),
    ]:
        through_kafka = dynsim("query", command, *arguments, *app.where).stdout
        assert through_kafka == dynsim(command, "likes.csv", *arguments).stdout
        assert through_kafka.count("\n") > 3
    proactive = dynsim(command, "likes.csv", *arguments, "--proactive-threshold", 0.3)
    assert proactive.stdout == through_kafka
    validator("event").validate(json.loads(app.cluster.read_all(app.topic("events"))[0].value()))

    dynsim("report", "--threshold", 0.3, "--output", "app.html", *app.where)
    dynsim("report", "likes.csv", "--threshold", 0.3, "--output", "file.html")
    page = (tmp_path / "app.html").read_text().replace(f"app {app.id}", "likes.csv")
    assert page == (tmp_path / "file.html").read_text()

    hamming = ("--measure", "hamming", "--universe-size", 3)
    assert (
        "universe_size"
        in dynsim("query", "compare", "u1", "u2", *hamming, *app.where, status=2).stderr
    )


def test_send_sends_nothing_from_a_file_with_a_bad_row(app, dynsim, tmp_path):
    (tmp_path / "bad.csv").write_text("user,item\n" + "a,b\n" * 40_000 + "a,\n")
    assert "line 40002" in dynsim("send", "bad.csv", *app.where, status=2).stderr
    assert not any(app.cluster.end_offsets(app.topic("events")).values())


def test_two_apps_and_two_event_topics_on_one_cluster(make_app):
    first, second = make_app(), make_app()
    first.start()
    second.start("--events-topic", f"{first.topic('events')},{second.topic('events')}")
    first.send([("ada", 1, 1), ("bob", 1, 1)])
    second.send([("bob", 2, 1)])
    assert first.ask(threshold=0.1).scores == {("ada", "bob"): 1}
    assert second.ask(threshold=0.1).scores == {("ada", "bob"): 0.5}


def test_two_queries_with_one_id_are_both_answered(app):
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    app.submit(id="twin", threshold=0.5), app.submit(id="twin", threshold=0.6)
    app.start()
    pairs = app.topic("pairs")
    wait_until(lambda: len(app.cluster.read_all(pairs)) >= 6, "both answers")
    app.ask("users")
    twins = [json.loads(m.value()) for m in app.cluster.read_all(pairs) if b"twin" in m.value()]
    assert sorted(message["type"] for message in twins) == ["done"] * 4 + ["pair"] * 2


@pytest.mark.slow
def test_sketches_and_snapshots_larger_than_a_record_get_through(make_app):
    app = make_app("--level-capacity", "0", shards=1)
    events = [(user, item + user, 1) for user in (0, 10) for item in range(230_000)]
    events += [
        (f"{user:0900}", item + user // 2 * 1000, 1) for user in range(1400) for item in (1, 2)
    ]
    index = SimilarityIndex(level_capacity=0)
    index.update(*zip(*events, strict=True))
    worker = app.start()
    app.send(events)
    assert app.ask(threshold=0.9).scores == oracle.scores(index.pairs(0.9))
    worker.stop()
    worker = app.start(name="b")
    (comparison,) = app.ask("compare", users=[0, 10]).messages
    assert (comparison["size_a"], comparison["symmetric_difference"]) == (230_000, 20)
    app.send([(0, None, "clear"), (10, None, "clear"), (10, "back", 1)])
    app.ask("users")
    worker.stop()
    latest = {m.key(): m.value() for m in app.cluster.read_all(app.topic("changelog"))}
    assert {value for key, value in latest.items() if key.startswith(b"c")} == {None}
