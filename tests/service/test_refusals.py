"""Where going on would be wrong, a worker stops, says why, and leaves the state as it was."""

import pytest

from tests.support import story
from tests.support.app import needs_rocksdb
from tests.support.kafka import wait_until

LIKES = [("ada", 1, 1), ("bob", 1, 1), ("bob", 2, 1)]
ANSWER = {("ada", "bob"): 0.5}


@pytest.fixture
def stopped(app):
    """A worker that has answered one query about LIKES, and stopped."""
    worker = app.start()
    app.send(LIKES)
    assert app.ask(threshold=0.1).scores == ANSWER
    worker.stop()
    return worker


@needs_rocksdb
def test_changed_settings(app, stopped):
    before = stopped.stored_entries()
    changes = {
        "--seed": 5,
        "--sample-size": 512,
        "--level-capacity": 9999,
        "--shards": 4,
        "--min-count": 2,
    }
    for flag, value in changes.items():
        refusal = app.start(flag, value).refusal()
        assert f"{flag[2:].replace('-', '_')} is {value} but was" in refusal
        assert "dynsim reset" in refusal
    assert stopped.stored_entries() == before
    app.start()
    assert app.ask(threshold=0.1).scores == ANSWER


@pytest.mark.slow
def test_source_offsets_lost_to_retention(app, stopped, dynsim):
    app.send([("ada", "lost", 1)])
    app.cluster.expire(app.topic("events"))
    app.send([("ada", 2, 1)])
    assert "dynsim accept-gap" in app.start().refusal()
    assert "--yes" in dynsim("accept-gap", *app.where, status=2).stderr
    assert "no longer holds" in app.start().refusal()
    assert f"lost from {app.topic('events')}" in dynsim("accept-gap", "--yes", *app.where).stderr
    app.start()
    assert app.ask(threshold=0.1).scores == {("ada", "bob"): 1}
    assert "no gap" in dynsim("accept-gap", *app.where).stderr


@pytest.mark.slow
def test_updates_lost_to_retention(app, stopped, dynsim):
    worker = app.start()
    app.send([("ada", "lost", 1)])
    wait_until(lambda: worker.metric("dynsim_events_total", outcome="applied"), "the event")
    worker.kill()
    app.cluster.expire(app.topic("updates"))
    assert f"{app.topic('updates')}[" in app.start().refusal()
    dynsim("accept-gap", "--yes", *app.where)
    app.start()
    assert app.ask(threshold=0.1).scores == ANSWER


def test_a_source_topic_re_created_under_a_running_worker(app, stopped, dynsim):
    worker = app.start().ready()
    app.cluster.delete(app.topic("events"))
    app.cluster.create(app.topic("events"), 3)
    app.producer = app.cluster.producer()
    app.send([("ada", 2, 1)] * 100)
    assert f"the topic {app.topic('events')} was deleted" in worker.refusal()
    assert "deleted and re-created" in app.start().refusal()
    dynsim("accept-gap", "--yes", *app.where)
    app.start()
    assert app.ask(threshold=0.1).scores == {("ada", "bob"): 1}


@pytest.mark.parametrize("topic", ["changelog", "manifest"])
@needs_rocksdb
@pytest.mark.slow
def test_a_deleted_internal_topic_needs_a_reset(app, stopped, dynsim, topic):
    app.cluster.delete(app.topic(topic))
    refusal = app.start().refusal()
    assert app.topic(topic) in refusal
    assert "dynsim reset" in refusal
    dynsim("accept-gap", "--yes", *app.where, status=1)
    dynsim("reset", "--yes", *app.where)
    app.flags += ["--shards", 2, "--seed", 9]
    if topic == "manifest":  # nothing is left to say that the old directory was this app's
        assert "use an empty --state-dir" in app.start().refusal()
    app.start(name="b" if topic == "manifest" else "a")
    assert app.ask(threshold=0.1).scores == ANSWER
    app.check_nothing_was_repeated()


def test_reset_waits_for_workers_to_stop_and_can_skip_old_events(app, stopped, dynsim):
    worker = app.start().ready()
    assert "stop the app's workers" in dynsim("reset", "--yes", *app.where, status=1).stderr
    worker.stop()
    dynsim("reset", "--yes", "--start-from", "latest", *app.where)
    app.send([("cy", 1, 1)])
    app.start()
    assert app.ask("users", count=9).done["picked_users"] == ["cy"]


@needs_rocksdb
def test_a_changelog_that_lost_records(app, stopped):
    app.cluster.configure(app.topic("changelog"), {"cleanup.policy": "delete"})
    app.cluster.expire(app.topic("changelog"))
    app.cluster.configure(app.topic("changelog"), {"cleanup.policy": "compact"})
    worker = app.start()
    app.send([(f"new{user}", 1, 1) for user in range(20)])
    app.ask("users")
    worker.stop()
    assert "lacks users" in app.start(name="b").refusal()


@needs_rocksdb
def test_a_newer_format(app, stopped):
    with stopped.open_store() as store:
        store[b"\xff\xffowner"] = b"\x02later"
    before = stopped.stored_entries()
    assert "Upgrade dynsim" in app.start().refusal()
    assert stopped.stored_entries() == before
    app.produce(b"\x04later", b"key", topic="manifest")
    app.flush()
    assert "format 4" in app.start(name="b").refusal()


def test_unsafe_topic_settings(app, stopped):
    unsafe = {
        "changelog": {"cleanup.policy": "compact,delete"},
        "updates": {"retention.ms": "60000"},
        "snapshots": {"retention.bytes": "1000000"},
        "results": {"max.message.bytes": "100000"},
        "journal": {"unclean.leader.election.enable": "true"},
        "pairs": {"cleanup.policy": "compact"},
    }
    for topic, settings in unsafe.items():
        app.cluster.configure(app.topic(topic), settings)
    refusal = app.start().refusal()
    for topic, settings in unsafe.items():
        assert f"{app.topic(topic)} has {next(iter(settings))}=" in refusal


def test_topic_creation_can_be_turned_off(app):
    assert app.topic("changelog") in app.start("--no-create-topics").refusal()
    assert app.cluster.partition_count(app.topic("changelog")) == 0


def test_expired_group_offsets_replay_nothing(folding_app):
    app = folding_app
    worker = app.start()
    app.send(story.GROWING + story.SHRINKING)
    app.ask(**story.QUERY)
    worker.stop()
    groups = [app.topic(role) for role in ("router", "owner", "coordinator", "joiner")]
    for deleted in app.cluster.admin.delete_consumer_groups(groups).values():
        deleted.result()
    app.send(story.PEELING)
    app.start()
    story.check(app)
