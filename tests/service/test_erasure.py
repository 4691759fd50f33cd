"""A forgotten user stays gone, and what is sent after the `done` counts."""

import re
import time

import pytest

from dynsim import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.kafka.connection import Connection
from dynsim.service import settings
from dynsim.service.admin.reset import reset_app
from dynsim.service.topics import Topics
from tests.support.app import needs_rocksdb
from tests.support.faults import files_holding
from tests.support.kafka import wait_until

BEFORE = [(user, item, 1) for user in ("ada", "bob", 7) for item in range(6)]
SECRET = "kQ7-forget-me-9Zx"


def forget(app, user):
    assert app.ask("forget", user=user).done["status"] == "complete"


def size_of(app, user):
    return app.ask("compare", users=[user, "nobody"]).messages[0]["size_a"]


def test_a_forgotten_user_stays_gone_through_resets(app, dynsim):
    worker = app.start()
    for partition in range(3):  # unkeyed, in lists with other users, and beside a bad message
        app.produce(
            [{"user": u, "item": i} for u, i, _ in BEFORE[partition::3]], partition=partition
        )
        app.produce(b"bad", partition=partition)
    forget(app, "ada")
    forget(app, "7")
    app.produce({"user": "ada", "item": "later"}, timestamp=1000)  # the offset decides
    for reset in ([], ["--start-from", "latest"], []):
        worker.stop()
        assert "stay gone: 2" in dynsim("reset", "--yes", *reset, *app.where).stderr
        worker = app.start("--seed", 5)
        if not reset:
            assert app.users() == ["ada", "bob"]
            assert (size_of(app, "ada"), size_of(app, "bob")) == (1, 6)
        worker.ready()
    app.check_nothing_was_repeated()


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        "coordinator.admitted",
        "coordinator.markers coordinator.committed",
        "coordinator.markers owner.checkpoint owner.offsets-sent",
        "coordinator.markers owner.checkpoint owner.committed",
        "coordinator.done coordinator.offsets-sent",
        "coordinator.done coordinator.committed",
    ],
)
@pytest.mark.parametrize("resumes", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_crash_and_then_a_reset(app, dynsim, steps, resumes):
    app.send(BEFORE)
    query = app.submit("forget", user="ada")
    app.start(fault=f"SIGKILL {steps}").wait_killed()
    if resumes:
        worker = app.start(name="b")
        assert app.answer(query).done["status"] == "complete"
        app.send([("ada", "later", 1)])
        assert size_of(app, "ada") == 1
        worker.stop()
    where = settings.App(Connection(app.where[1]), Topics.of(app.id))
    wait_until(lambda: was_reset(where), "the dead worker's session to end")
    app.start()
    assert (size_of(app, "ada"), size_of(app, "bob")) == (int(resumes), 6)


def was_reset(where):
    try:
        reset_app(where, "earliest")
    except DynsimError as error:
        assert "stop the app's workers" in str(error)  # noqa: PT017
        return False
    return True


@pytest.mark.slow
def test_a_reset_that_is_cut_short_loses_no_erasure(app, monkeypatch):
    worker = app.start()
    app.send(BEFORE)
    forget(app, "ada")
    worker.stop()
    app.submit("forget", user="bob")
    where, delete = settings.App(Connection(app.where[1]), Topics.of(app.id)), Admin.delete

    def delete_and_die(admin, names):
        delete(admin, names)
        app.cluster.expire(app.topic("queries"))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Admin, "delete", delete_and_die)
        with pytest.raises(KeyboardInterrupt):
            reset_app(where, "earliest")
    assert "dynsim reset" in app.start().refusal()
    app.produce(b"damage", b"key", topic="manifest")
    app.flush()
    reset_app(where, "earliest")
    app.start()
    assert app.users() == ["7"]


def test_a_command_that_times_out_says_that_its_forget_will_run(app, dynsim):
    app.send(BEFORE)
    said = dynsim("forget", "ada", "--timeout", "1s", *app.where, status=1).stderr
    assert "still queued, and will run" in said
    app.start()
    wait_until(lambda: app.users() == ["7", "bob"], "the forget")


def test_a_new_app_brings_forgotten_users_back_unless_it_is_told(make_app, dynsim):
    old, naive, told = make_app(), make_app(), make_app()
    old.start()
    old.send(BEFORE)
    forget(old, "ada")
    same_events = ["--events-topic", old.topic("events")]
    advice = re.search(
        r"dynsim (reset --app-id NEW .*?)\. ", old.start("--shards", 8, name="b").refusal()
    )
    dynsim(*advice[1].replace("NEW", told.id).split(), "--yes", *told.where[:2])
    warned, quiet = naive.start(*same_events), told.start(*same_events)
    assert (naive.users(), told.users()) == (["7", "ada", "bob"], ["7", "bob"])
    assert re.search(f"warning.* has erased 1 of the users.* --forgotten-from {old.id}", warned.log)
    assert "has erased" not in quiet.log


@needs_rocksdb
@pytest.mark.slow
def test_a_forgotten_user_leaves_every_disk_and_the_compacted_topics(make_app):
    app = make_app("--checkpoint-interval", "20ms", shards=1)
    first = app.start(name="a")
    app.send([(SECRET, 1, 1), ("bob", 1, 1)])
    app.ask("users")
    first.stop()
    owner = app.start("--scrub-interval", "1s", name="b")
    assert size_of(app, SECRET) == 1
    directories, name = (first.state_dir, owner.state_dir), SECRET.encode()
    wait_until(lambda: all(files_holding(each, name) for each in directories), "both copies")
    forget(app, SECRET)
    returned = app.start("--scrub-interval", "1s", name="a").ready()
    wait_until(lambda: not any(files_holding(each, name) for each in directories), "the scrubs")
    assert returned.shard_count() == 0

    def topics_holding():
        topics = [app.topic(each) for each in ("changelog", "journal", "manifest")]
        records = (record for topic in topics for record in app.cluster.read_all(topic))
        return {each.topic() for each in records if name in each.key() + (each.value() or b"")}

    assert topics_holding() == {app.topic("changelog"), app.topic("journal")}
    for topic in topics_holding():
        app.cluster.compact_soon(topic)
    wait_until(lambda: not topics_holding(), "compaction, in an app that gets no events")
    assert app.users() == ["bob"]


def test_an_erasure_is_dropped_once_its_events_are_gone(app):
    def erasures():
        latest = {m.key(): m.value() for m in app.cluster.read_all(app.topic("manifest"))}
        return [value for key, value in latest.items() if key.startswith(b"erasure/") and value]

    app.start("--scrub-interval", "1s")
    app.send(BEFORE)
    forget(app, "ada")
    app.cluster.expire(app.topic("queries"))
    app.cluster.expire(app.topic("events"))
    app.send([("cy", 1, 1)])
    forget(app, "cy")
    wait_until(lambda: len(erasures()) == 1, "the first erasure to go")
    time.sleep(3.5)  # another round
    assert len(erasures()) == 1
