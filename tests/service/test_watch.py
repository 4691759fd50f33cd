"""Live lists, on real Kafka and with real workers."""

import contextlib
import json
import sqlite3
import sys
from pathlib import Path

import pytest

from dynsim import Client, Neighbor
from dynsim.local import processes
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.schemas import validator
from tests.support.streams import clustered

EXAMPLE = Path(__file__).parents[2] / "examples/neighbors_to_sqlite.py"
EVENTS = clustered(5, largest=12)
REMOVALS = [(user, item, -1) for user, item, _ in EVENTS[:80]]


def lists_after(events, top_k=3):
    return oracle.lists(oracle.profiles_after(events), top_k)


def watch(app, **options):
    done = app.ask("watch", **{"top_k": 3} | options).done
    assert done["status"] == "complete", done


def lists_status(app, dynsim):
    return json.loads(dynsim("status", "--json", *app.where).stdout)["lists"]


def test_lists_follow_events_and_erasure_until_they_are_stopped(app, dynsim):
    workers = [app.start(), app.start(name="b")]
    app.send(EVENTS)
    said = dynsim("watch", "--top-k", 3, *app.where).stderr
    assert f"80 users are live in {app.topic('neighbors')}" in said
    assert app.lists() == lists_after(EVENTS)
    assert app.cluster.settings(app.topic("neighbors"))["cleanup.policy"] == "compact"
    validator("neighbors").validate(json.loads(app.list_records()[0].value()))

    app.send(REMOVALS)
    app.ask("forget", user="u9")
    app.wait_for_lists(lists := lists_after([*EVENTS, *REMOVALS, ("u9", None, "clear")]))
    rows = {(user, other): score for user, each in lists.items() for other, score in each}
    assert app.ask("all-neighbors", top_k=3).scores == rows
    assert "top_k=3" in dynsim("status", *app.where).stdout
    wait_until(lambda: not any(w.metric("dynsim_lists_stale_seconds") for w in workers), "rest")
    assert sum(each.metric("dynsim_lists_published_total") for each in workers) >= 80

    assert "--stop takes none" in dynsim("watch", "--stop", "--top-k", 3, status=2).stderr
    dynsim("watch", "--stop", *app.where)
    assert (app.lists(), lists_status(app, dynsim)) == ({}, None)
    wait_until(lambda: not any(w.metric("dynsim_lists_bytes") for w in workers), "their memory")


def test_the_client_and_the_example_follow_the_topic(app, tmp_path):
    def table():
        with contextlib.closing(sqlite3.connect(tmp_path / "lists.db")) as database:
            with contextlib.suppress(sqlite3.OperationalError):
                return database.execute("SELECT * FROM neighbors ORDER BY user, rank").fetchall()
            return None

    @contextlib.contextmanager
    def following():
        command = [sys.executable, EXAMPLE, tmp_path / "lists.db", *app.where[1::2]]
        process = processes.spawn(list(map(str, command)), tmp_path / "example.log")
        try:
            yield
        finally:
            processes.stop(process)

    app.start()
    client = Client(app.where[1], app_id=app.id)
    client.update(["ada", "ada", "böb", "cy", "dee"], [1, 2, 1, 2, 3])
    lists, ada = client.watch(top_k=1), [Neighbor("ada", 0.5, True)]
    assert lists.changes() == {"ada": [Neighbor("böb", 0.5, True)], "böb": ada, "cy": ada}
    assert lists.changes() == {}
    with following():
        first = [("ada", 1, "böb", 0.5), ("böb", 1, "ada", 0.5), ("cy", 1, "ada", 0.5)]
        wait_until(lambda: table() == first, "the first lists")
    client.remove("böb", 1)
    client.flush()
    with following():
        wait_until(lambda: table() == [("ada", 1, "cy", 0.5), first[2]], "the removal")
    app.wait_for_lists({"ada": [("cy", 0.5)], "cy": [("ada", 0.5)]})
    assert lists.changes() == {"ada": [Neighbor("cy", 0.5, True)], "böb": []}
    client.unwatch()
    assert lists.changes() == {"ada": [], "cy": []}


def test_only_a_watch_needs_the_topic_and_it_must_be_compacted(app):
    app.start().ready().stop()
    app.start("--no-create-topics", "--answer-format", "msgpack")
    app.send(EVENTS)
    assert app.ask("unwatch").done["status"] == "complete"
    topic = app.topic("neighbors")
    assert f"missing: {topic}" in app.ask("watch").done["error"]
    assert not app.cluster.partition_count(topic)
    app.cluster.create(topic, 1)
    assert "cleanup.policy=delete, and needs compact" in app.ask("watch").done["error"]
    app.cluster.configure(topic, {"cleanup.policy": "compact"})
    app.produce(b"not ours", key=b"\xff", topic="neighbors")
    app.produce(b'{"user": "left over"}', key="left over", topic="neighbors")
    watch(app)
    latest = {record.key(): record.value() for record in app.list_records()}
    assert (latest.pop(b"\xff"), latest.pop(b"left over")) == (b"not ours", None)
    assert {key.decode() for key in latest} == lists_after(EVENTS).keys()
    assert not any(value.startswith(b"{") for value in latest.values())


def test_someone_elses_topic_of_that_name_is_not_emptied(app, dynsim):
    app.cluster.create(app.topic("neighbors"), 1)
    app.produce({"user": "ada", "neighbors": "next door"}, key="ada", topic="neighbors")
    worker = app.start()
    assert app.ask("unwatch").done["status"] == "complete"
    worker.stop()
    for _ in range(2):
        dynsim("reset", "--yes", *app.where)
    assert [bool(record.value()) for record in app.list_records()] == [True]


@pytest.mark.parametrize(
    "steps",
    [
        "watcher.lists*3 watcher.produced",
        pytest.param("watcher.lists*3 watcher.committed", marks=pytest.mark.slow),
        pytest.param("watcher.reply", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_worker_with_an_empty_disk_publishes_only_what_is_missing(app, steps):
    app.send(EVENTS)
    query = app.submit("watch", top_k=3)
    app.start("--checkpoint-interval", "20ms", fault=f"SIGKILL {steps}").wait_killed()
    app.start(name="b")
    assert app.answer(query).done["users"] == 80
    assert app.lists() == lists_after(EVENTS)
    app.send(REMOVALS)
    app.wait_for_lists(lists_after(EVENTS + REMOVALS))


@pytest.mark.slow
def test_a_frozen_watcher_cannot_publish_old_lists(app):
    app.send(EVENTS)
    query = app.submit("watch", top_k=3)
    zombie = app.start(fault="SIGSTOP watcher.lists*2")
    zombie.wait_frozen()
    app.send(REMOVALS)
    successor = app.start(name="b")
    app.answer(query)
    app.wait_for_lists(expected := lists_after(EVENTS + REMOVALS))
    zombie.thaw()
    wait_until(lambda: successor.shard_count() < 3, "the zombie to rejoin")
    zombie.ready().stop()
    assert app.lists() == expected


@pytest.mark.slow
def test_trouble_with_the_topic_shows_as_staleness_and_stops_nothing_else(app, dynsim):
    worker, topic = app.start(), app.topic("neighbors")
    app.send(EVENTS)
    watch(app)
    app.cluster.add_partitions(topic, 5)
    worker.wait_for_log("went from 4 partitions to 5")
    app.send(REMOVALS)
    assert app.ask("neighbors", user="u1").done["status"] == "complete"
    wait_until(lambda: worker.metric("dynsim_lists_stale_seconds") > 2, "the metric")
    wait_until(lambda: lists_status(app, dynsim)["seconds_stale"], "the status")

    app.cluster.admin.delete_topics([topic])[topic].result()
    wait_until(lambda: lists_status(app, dynsim)["seconds_stale"] == 0, "a new topic")
    app.wait_for_lists(lists_after(EVENTS + REMOVALS))

    worker.stop()
    assert lists_status(app, dynsim)["seconds_stale"] is None
    assert "run dynsim watch" in dynsim("reset", "--yes", *app.where).stderr
    assert app.lists() == {}
