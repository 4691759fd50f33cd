import pytest

from tests.support import story
from tests.support.app import needs_rocksdb
from tests.support.kafka import wait_until


@pytest.mark.slow
@pytest.mark.slow
def test_one_to_three_to_one_during_ingest_and_queries(folding_app):
    app, workers, queries = folding_app, [], []
    parts = [story.EVENTS[start : start + 4000] for start in range(0, len(story.EVENTS), 4000)]
    for number, part in enumerate(parts):
        if number in (0, 4, 8):
            workers.append(app.start(name=f"w{number}", fault=""))
        if number == 16:
            wait_until(lambda: all(w.shard_count() == 1 for w in workers), "three owners")
        if number in (17, 22):
            workers.pop(0).process.terminate()
        app.send(part)
        queries.append(app.submit(**story.QUERY))
        if number % 3 == 0:
            app.answer(queries[-1])
    assert {app.answer(query).done["status"] for query in queries} == {"complete"}
    story.check(app, queries[-1])


@pytest.mark.slow
@pytest.mark.parametrize("slow_step", ["owner.restoring", "joiner.part", "coordinator.answers"])
def test_workers_come_and_go_during_a_step_longer_than_the_poll_interval(make_app, slow_step):
    app = make_app(*story.FLAGS)
    session = next(flag for flag in app.flags if "session.timeout" in flag).partition("=")[2]
    app.flags.append(f"-Xmax.poll.interval.ms={session}")
    first = app.start()
    app.send(story.GROWING + story.SHRINKING)
    app.ask("users")
    first.stop()
    app.send(story.PEELING)
    query = app.submit(**story.QUERY)
    slow = app.start(name="slow", fault=f"SLEEP {slow_step}")
    slow.wait_for_log("fault: SLEEP")
    others = [app.start(name=name) for name in "bc"]
    story.check(app, query)
    for worker in others:
        worker.stop()
    story.check(app)
    assert "maximum poll interval" not in slow.log


def test_ingest_goes_on_during_a_join(app):
    worker = app.start().ready()
    app.send([(user, "hit", 1) for user in range(20_000)])
    endless = app.submit(threshold=0.5, top_k=1, method="bands")  # 200 million pairs to rank
    wait_until(lambda: any(app.cluster.end_offsets(app.topic("tasks")).values()), "the join")
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    assert app.ask("neighbors", user="ada").scores == {("ada", "bob"): 1}
    assert not app.is_done(endless)
    worker.stop()


@needs_rocksdb
@pytest.mark.slow
def test_a_shard_returns_to_a_stale_copy_after_its_tombstones_were_compacted(folding_app):
    app = folding_app
    leavers = [(f"leaver{user}", item, 1) for user in range(12) for item in range(100)]
    first = app.start(name="a")
    app.send(leavers + story.GROWING)
    app.ask("users")
    first.stop()
    app.cluster.compact_soon(app.topic("changelog"))
    app.cluster.compact_soon(app.topic("journal"))
    second = app.start(name="b")
    app.send([(f"leaver{user}", None, "clear") for user in range(12)] + story.SHRINKING)

    def tombstones_are_gone():
        app.send([(f"busy{user}", 1, op) for op in (1, -1) for user in range(12)])
        return not any(b"leaver" in m.key() for m in app.cluster.read_all(app.topic("changelog")))

    wait_until(tombstones_are_gone, "compaction")
    second.stop()
    returned = app.start(name="a")
    app.send(story.PEELING)
    story.check(app)
    assert "out of date" in returned.log


@pytest.mark.slow
def test_a_shard_returns_to_a_stale_copy_with_users_cleared_meanwhile(folding_app):
    app = folding_app
    first = app.start(name="a")
    app.send([(f"leaver{user}", 1, 1) for user in range(12)] + story.GROWING)
    app.ask("users")
    second = app.start(name="b")
    wait_until(lambda: second.shard_count() >= 1, "a shard to move")
    app.send([(f"leaver{user}", None, "clear") for user in range(12)] + story.SHRINKING)
    app.ask("users")
    second.stop()
    app.send(story.PEELING)
    story.check(app)
    assert "moved to another worker" in first.log


def test_a_static_member_keeps_its_shards_over_a_restart(make_app):
    app = make_app(*story.FLAGS, timeouts=["-Xsession.timeout.ms=120000"])
    app.send(story.EVENTS)
    app.start(
        "--instance-id", "pod-0", fault="SIGKILL owner.checkpoint*14 owner.produced"
    ).wait_killed()
    restarted = app.start("--instance-id", "pod-0").ready()
    story.check(app)
    app.start("--instance-id", "pod-0", name="b")
    assert "--instance-id of its own" in restarted.refusal()


def test_aborted_source_transactions_and_new_partitions(folding_app):
    app = folding_app
    app.start(name="a"), app.start(name="b")
    producer = app.cluster.producer(**{"transactional.id": app.id})
    for events in (story.GROWING, story.SHRINKING):
        for end in (producer.commit_transaction, producer.abort_transaction):
            producer.begin_transaction()
            app.send(events, producer)
            end()
    assert app.ask("users").done["users"] == 40  # and so there is no backlog
    app.cluster.add_partitions(app.topic("events"), 7)
    app.send(story.PEELING, app.cluster.producer())
    assert all(app.cluster.end_offsets(app.topic("events")).values())
    story.check(app)


@needs_rocksdb
@pytest.mark.slow
def test_memory_and_stored_state_level_off_as_users_come_and_go(make_app):
    app = make_app("--checkpoint-interval", "50ms", shards=1)
    worker, sizes = app.start(), []
    for wave in range(8):
        app.send([(f"{wave}-{user}", item, 1) for user in range(2000) for item in range(3)])
        app.send([(f"{wave - 1}-{user}", None, "clear") for user in range(2000)])
        app.ask("forget", user=f"{wave}-0")  # which also checkpoints
        if wave in (3, 7):
            app.send([(f"{wave}-{user}", None, "clear") for user in range(1, wave + 1)])
            wait_until(lambda n=wave: worker.metric("dynsim_users") == 1999 - n, "the gauges")
            sizes.append(worker.metric("dynsim_sketch_bytes"))
    assert sizes[1] < 1.5 * sizes[0]
    worker.stop()
    assert app.stored_users() == {f"7-{user}" for user in range(8, 2000)}
    assert len(worker.stored_entries()) == 1992 + 3  # header, offset and owner
    journal = {m.key(): m.value() for m in app.cluster.read_all(app.topic("journal"))}
    assert not any(value for key, value in journal.items() if key.startswith(b"query"))
