"""A replicated cluster that loses brokers, and has a policy for new topics."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from dynsim.local.jars import java_command
from dynsim.service.topics import Topics
from tests import soak
from tests.support import story
from tests.support.app import App, short_timeouts
from tests.support.kafka import wait_until
from tests.support.three_brokers import ThreeBrokers

# One process runs them all, so that one cluster serves.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("three brokers"), pytest.mark.timeout(900)]
POLICY = Path(__file__).parents[1] / "support" / "StrictPolicy.java"


@pytest.fixture(scope="module")
def brokers(java, tmp_path_factory):
    if not shutil.which("javac"):
        pytest.skip("THREE BROKERS WERE NOT TESTED: their topic policy needs javac")
    directory = tmp_path_factory.mktemp("brokers")
    subprocess.run(["javac", *java_command("")[-3:-1], "-d", directory, POLICY], check=True)
    policy = {"create.topic.policy.class.name": "StrictPolicy"}
    with ThreeBrokers(directory, policy, [directory]) as brokers:
        yield brokers


@pytest.fixture
def app(brokers, tmp_path):
    app = App(
        brokers.address, tmp_path / "app", *story.FLAGS, replicas=3, timeouts=short_timeouts(6000)
    )
    yield app
    print(app.logs())
    for node in brokers.nodes.values():
        if node.process.poll() is not None:
            brokers.restart(node)
    app.close()


def test_topics_are_replicated_and_lose_only_the_tuning_that_is_refused(app, dynsim):
    worker = app.start().ready()
    for spec in Topics.of(app.id).internal_specs(3):
        actual = app.cluster.settings(spec.name)
        refused = spec.name in (app.topic("manifest"), app.topic("journal"))
        assert {k for k, v in spec.config.items() if actual[k] != v} == (
            {"segment.bytes"} if refused else set()
        )
        assert (f"segment.bytes=4194304 for {spec.name}" in worker.log) == refused
        assert len(app.cluster.partition(spec.name).replicas) == 3
        assert actual["min.insync.replicas"] == "2"
    assert "losing a broker" not in worker.log
    worker.stop()
    dynsim("reset", "--yes", *app.where)
    app.cluster.configure(app.topic("events"), {"min.insync.replicas": "1"})
    worker = app.start("--replication-factor", 2)
    assert app.ask("users").done["status"] == "complete"
    assert "fewer than 3 replicas" in worker.log
    assert f"can lose acknowledged records: {app.topic('events')}" in worker.log


def test_the_leader_of_an_event_partition_dies_while_its_router_is_behind(app, brokers, dynsim):
    worker = app.start(fault="SLEEP router.routed").ready()
    app.send(story.EVENTS)
    worker.wait_for_log("fault: SLEEP")
    leaders = [app.cluster.partition(app.topic("events"), number).leader for number in range(3)]
    spared = app.cluster.partition(app.topic("queries")).leader
    victim = next(number for number, leader in enumerate(leaders) if leader != spared)
    brokers.kill_leader(app.topic("events"), victim)
    query = app.submit(**story.QUERY)
    for _ in range(3):
        status = json.loads(dynsim("status", "--json", *app.where).stdout)
        assert len(status["shards"]) == 3
    assert status["away"] == [f"broker {leaders[victim]} is down"]
    story.check(app, query)


def test_the_transaction_coordinator_dies_under_load(app, brokers):
    workers = [app.start(name=name, fault="").ready() for name in "ab"]
    app.send(story.EVENTS)
    query = app.submit(**story.QUERY)
    wait_until(
        lambda: any(w.metric("dynsim_events_total", outcome="applied") for w in workers), "load"
    )
    node = brokers.kill_transaction_coordinator()
    assert not app.is_done(query)
    story.check(app, query)
    brokers.restart(node)
    story.check(app)


def test_status_shows_what_it_can_of_topics_with_one_replica(app, brokers, dynsim):
    app.start("--replication-factor", 1).ready()
    brokers.kill_leader(app.topic("journal"))
    status = json.loads(dynsim("status", "--json", *app.where).stdout)
    assert [each["shard"] for each in status["shards"]] == [0, 1, 2]
    assert len(status["workers"]) == 1
    assert f"{app.topic('journal')}[0]" in status["away"][1]
    assert "is down" in dynsim("status", *app.where).stdout


def test_a_short_soak(brokers, tmp_path):
    assert soak.run(brokers, tmp_path, faults=5, seed=2).total() == 5
