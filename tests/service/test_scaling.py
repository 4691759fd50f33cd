"""Shared joins, bursts, progress, and shards that keep running, on real Kafka."""

import json
import random
import sys

import pytest

from dynsim import Client
from dynsim.core.queries import PairsQuery
from dynsim.local import processes
from tests.support import oracle, story
from tests.support.kafka import wait_until

ENDLESS = {"threshold": 0.5, "top_k": 1, "method": "bands"}  # for users who all hold one item


@pytest.mark.slow
@pytest.mark.parametrize("steps", ["coordinator.markers*2", "coordinator.answers*2"])
def test_a_burst_is_answered_once_through_a_crash(app, steps):
    rng = random.Random(0)
    profiles = {f"u{n}": set(rng.sample(range(60), rng.randint(1, 9))) for n in range(150)}
    app.send([(user, item, 1) for user, items in profiles.items() for item in items])
    asked = {f"q{number}": f"u{number % 150}" for number in range(300)}
    for query_id, user in asked.items():
        app.produce(
            {"id": query_id, "type": "neighbors", "user": user, "top_k": 3}, topic="queries"
        )
    app.flush()
    app.start(fault=f"SIGKILL {steps} coordinator.committed").wait_killed()
    app.start()
    for query_id, user in asked.items():
        nearest = oracle.nearest(profiles, profiles[user], top_k=3, but=user)
        assert app.answer(query_id).scores == {(user, other): score for other, score in nearest}
    app.check_nothing_was_repeated()
    assert sum(bool(each.key()) for each in app.cluster.read_all(app.topic("updates"))) < 100


def test_each_worker_joins_a_share_and_reads_no_sample_twice(app):
    workers = [app.start(name=name) for name in "ab"]
    wait_until(lambda: all(worker.shard_count() for worker in workers), "two owners")
    for start in range(0, 70_000, 10_000):
        app.produce([{"user": n, "item": n // 2} for n in range(start, start + 10_000)])
    app.ask("users")

    def joiners():
        (asked,) = app.cluster.admin.describe_consumer_groups([f"{app.id}.joiner"]).values()
        return [each for each in asked.result().members if each.assignment.topic_partitions]

    wait_until(lambda: len(joiners()) == 2, "two joiners")
    twins = {tuple(sorted((str(n), str(n + 1)))): 1 for n in range(0, 70_000, 2)}
    assert app.ask(threshold=0.5).scores == twins
    written = sum(len(each.value()) for each in app.cluster.read_all(app.topic("snapshots")))
    for worker in workers:
        assert 0 < worker.metric("dynsim_snapshot_read_bytes_total") <= written


class Enough(Exception):
    pass


@pytest.mark.slow
def test_a_long_query_shows_its_progress(app, dynsim, tmp_path):
    app.start("--threads", "1")
    app.send([(user, "hit", 1) for user in range(30_000)])
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in ENDLESS.items()]
    log = tmp_path / "command.log"
    command = processes.spawn(
        [sys.executable, "-m", "dynsim", "query", "pairs", *flags, *app.where], log
    )
    try:
        wait_until(lambda: "% done" in log.read_text(), "the command to show progress")
    finally:
        command.kill()

    def shown():
        (query,) = json.loads(dynsim("status", "--json", *app.where).stdout)["queries"]
        return query["percent_done"]

    assert 0 < wait_until(shown, "the status to show progress") < 100

    def stop_at_any_progress(share):
        if share:
            raise Enough(share)

    with pytest.raises(Enough) as stopped:
        Client(app.where[1], 60, app_id=app.id).ask(
            PairsQuery(**ENDLESS), progress=stop_at_any_progress
        )
    assert 0 < stopped.value.args[0] < 1


def test_a_shard_takes_events_while_another_cannot_finish_its_restore(make_app):
    app = make_app(shards=2)
    workers = [app.start(name=name) for name in "ab"]
    wait_until(lambda: all(worker.shard_count() == 1 for worker in workers), "two owners")
    stayer, leaver = workers
    (moving,) = (s.labels["shard"] for s in leaver.samples() if "restore_progress" in s.name)
    holder = app.cluster.producer(**{"transactional.id": app.id})
    holder.begin_transaction()
    holder.produce(app.topic("changelog"), b"aborted", b"held", int(moving))
    holder.flush()
    leaver.stop()
    wait_until(lambda: "owner" in stayer.get("/readyz")[1], "the restore to begin")
    app.send([(user, 1, 1) for user in range(100)])
    wait_until(lambda: stayer.metric("dynsim_events_total", outcome="applied"), "the running shard")
    assert (stayer.get("/readyz")[0], stayer.shard_count() < 2) == (503, True)
    holder.abort_transaction()
    assert app.ask("users").done["users"] == 100


@pytest.mark.slow
def test_a_rebalance_in_the_middle_of_a_commit_reloads_no_shard(make_app):
    app = make_app(*story.FLAGS, timeouts=["-Xtransaction.timeout.ms=60000"])
    first = app.start(fault="SLEEP owner.checkpoint*5 owner.produced").ready()
    app.send(story.GROWING)
    first.wait_for_log("fault: SLEEP")
    app.start(name="b")
    first.wait_for_log("moved to another worker")
    app.send(story.SHRINKING + story.PEELING)
    story.check(app)
    assert first.metric("dynsim_reloads_total", role="owner") == 0
