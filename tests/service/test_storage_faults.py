"""Disks, brokers and changelogs that fail."""

import re
import shutil

import pytest

from tests.support import story
from tests.support.app import App, needs_rocksdb
from tests.support.faults import corrupt_files, truncate_files
from tests.support.kafka import quick_broker, wait_until

pytestmark = pytest.mark.slow


def stop_while_folded(app):
    worker = app.start()
    app.send(story.GROWING + story.SHRINKING)
    app.ask("users")
    worker.stop()
    app.send(story.PEELING)
    return worker


@pytest.mark.parametrize(
    "damage",
    [
        shutil.rmtree,
        truncate_files,
        corrupt_files,
        lambda directory: corrupt_files(directory, "*.sst"),
        lambda directory: (directory / "rocksdb" / "CURRENT").unlink(),
    ],
    ids=["deleted", "truncated", "corrupted", "tables corrupted", "CURRENT deleted"],
)
@needs_rocksdb
def test_a_damaged_state_directory_is_rebuilt(folding_app, damage):
    damage(stop_while_folded(folding_app).state_dir)
    worker = folding_app.start()
    story.check(folding_app)
    assert worker.metric("dynsim_store_failed") == 0
    worker.stop()
    assert len(worker.stored_entries()) > 40


@needs_rocksdb
def test_a_full_disk_loses_nothing(folding_app):
    app = folding_app
    worker = app.start(fault="FULL owner.stored*4")
    app.send(story.GROWING + story.SHRINKING)
    worker.wait_for_log("nothing is lost")
    assert app.ask("users").done["users"] == 40
    assert worker.metric("dynsim_store_failed") == 1
    worker.stop()
    app.send(story.PEELING)
    app.start()
    story.check(app)


def test_a_second_worker_on_one_directory_is_refused(folding_app):
    app = folding_app
    app.start().ready()
    assert "give each its own --state-dir" in app.start().refusal()
    app.send(story.EVENTS)
    story.check(app)


def write_junk(app, producer):
    producer.begin_transaction()
    for shard in range(3):
        producer.produce(app.topic("changelog"), b"junk", b"h", partition=shard)
    producer.flush()


def test_a_changelog_that_ends_in_an_aborted_transaction(folding_app):
    app = folding_app
    stop_while_folded(app)
    producer = app.cluster.producer(**{"transactional.id": app.id})
    write_junk(app, producer)
    producer.abort_transaction()
    app.start(name="b")
    story.check(app)


def test_a_changelog_that_lies_behind_an_open_transaction(folding_app):
    app = folding_app
    first = app.start()
    app.send(story.GROWING)
    wait_until(lambda: first.shard_count() == 3, "the shards")
    producer = app.cluster.producer(**{"transactional.id": app.id})
    write_junk(app, producer)
    app.send(story.SHRINKING)
    app.ask("users")
    first.stop()
    app.cluster.expire(app.topic("updates"))  # so only the changelog has the later events
    app.send(story.PEELING)
    second = app.start(name="b")
    wait_until(lambda: second.get("/readyz")[1] == "joining or restoring: owner\n", "the restore")
    assert second.get("/healthz")[0] == 200
    producer.abort_transaction()
    story.check(app)


@pytest.mark.usefixtures("java")
def test_a_broker_that_is_absent_at_start_and_killed_under_load(tmp_path):
    with quick_broker(tmp_path / "broker") as broker:
        app = App(broker.address, tmp_path / "app", *story.FLAGS)
        try:
            broker.stop()
            workers = [app.start(name=name, fault="") for name in "ab"]
            workers[0].wait_for_log("cannot reach Kafka")
            assert [workers[0].get(path)[0] for path in ("/healthz", "/readyz")] == [200, 503]
            broker.start()
            app.send(story.EVENTS)
            query = app.submit(**story.QUERY)
            routed = ("dynsim_events_total", {"outcome": "routed"})
            wait_until(lambda: sum(w.metric(routed[0], **routed[1]) for w in workers), "load")
            broker.kill()
            assert not app.is_done(query)
            broker.start()
            story.check(app, query)
            broker.kill()
            workers[0].stop()  # it ends cleanly even with no broker to say goodbye to
        finally:
            for worker in app.workers:
                worker.kill()
            print(app.logs())


def test_a_worker_without_rocksdb_warns_and_restores_from_the_changelog(app, tmp_path):
    (tmp_path / "rocksdict.py").write_text("raise ImportError('no wheel')")
    without = {"PYTHONPATH": str(tmp_path)}
    worker = app.start("--scrub-interval", "1s", environment=without)
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    app.ask("forget", user="bob")
    worker.stop()
    app.cluster.expire(app.topic("updates"))
    successor = app.start(environment=without)
    assert app.users() == ["ada"]
    assert re.search("warning.*RocksDB is not available .no wheel", successor.log)
    assert not (worker.state_dir / "rocksdb").exists()
