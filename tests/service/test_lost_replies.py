"""The broker does what it was asked, and its reply is withheld, late or cut short."""

import contextlib
import subprocess
import sys
import time

import pytest

from dynsim import DynsimError
from dynsim.core.events import ADD, Event
from dynsim.core.queries import PairsQuery
from dynsim.kafka.admin import Admin
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.records import Partition
from dynsim.service import settings
from dynsim.service.admin.reset import reset_app
from dynsim.service.admin.status import app_status
from dynsim.service.client import Client
from dynsim.service.topics import Topics
from tests.support import oracle, story
from tests.support.kafka import wait_until
from tests.support.proxy import ACTIONS
from tests.support.streams import grow_and_shrink

pytestmark = pytest.mark.slow

IMPATIENT = {
    "socket.timeout.ms": "2000",
    "api.version.request.timeout.ms": "2000",
    "session.timeout.ms": "4000",
    "max.poll.interval.ms": "4000",
}
ON_CONNECTING = ["ApiVersions", "Metadata", "FindCoordinator", "OffsetForLeaderEpoch"]
ON_JOINING = ["JoinGroup", "SyncGroup", "LeaveGroup", "InitProducerId", "DescribeConfigs"]
ALL_ALONG = ["Heartbeat", "ListOffsets", "Fetch", "Produce", "AddPartitionsToTxn"]
ALL_ALONG += ["AddOffsetsToTxn", "TxnOffsetCommit", "EndTxn"]
ON_FORGETTING = ["ConsumerGroupDescribe", "DescribeGroups"]
FROM_WORKERS = [*ON_CONNECTING, *ON_JOINING, *ALL_ALONG, *ON_FORGETTING, "CreateTopics"]
ON_TAKING_OVER = ["OffsetFetch", "OffsetCommit"]
FROM_CLIENTS = ["ApiVersions", "Metadata", "ListOffsets", "InitProducerId", "Produce", "Fetch"]
FROM_OPERATORS = ["FindCoordinator", "DescribeGroups", "OffsetFetch", "DeleteTopics"]


def through(proxy):
    return ["--bootstrap-servers", proxy.address, *(f"-X{k}={v}" for k, v in IMPATIENT.items())]


def only_about(app, name):
    """Accepts a request that names this topic of the app, and no other."""
    return lambda request: app.topic(name).encode() in request and request.count(b"test-") == 1


@pytest.mark.parametrize("action", ACTIONS)
def test_an_offset_is_true_or_an_error(app, proxy, action):
    app.produce(b"one", partition=0)
    app.flush()
    partition, connection = Partition(app.topic("events"), 0), Connection(proxy.address, IMPATIENT)
    fault = proxy.spoil(action, "ListOffsets")
    assert Admin(connection).end_offsets([partition]) == {partition: 1}
    assert fault.struck_at
    proxy.spoil(action, "ListOffsets", lasting=60)
    with pytest.raises(Interrupted, match=r"list the offsets of .*events\[0\]"):
        Admin(connection, retry_seconds=1).span(partition)


ASK_ABOUT_A_GROUP = """
import sys
from dynsim.kafka.admin import Admin, Connection
assert Admin(Connection(sys.argv[1])).members("nobody") == []
"""


def test_a_coordinator_that_is_found_just_too_late_does_not_abort_the_process(proxy):
    fault = proxy.spoil("delay", "FindCoordinator", delay=2.02, lasting=1)
    subprocess.run([sys.executable, "-c", ASK_ABOUT_A_GROUP, proxy.address], check=True)
    assert fault.struck_at


@pytest.mark.parametrize("topic", ["journal", "manifest", "changelog"])
def test_a_restart_that_gets_no_offsets_repeats_nothing(folding_app, proxy, topic):
    app = folding_app
    first = app.start()
    app.send([("ada", 1, 1), *story.GROWING])
    app.ask("forget", user="ada")
    first.stop()
    fault = proxy.spoil("cut", "ListOffsets", only=only_about(app, topic), lasting=2)
    app.send(story.SHRINKING + story.PEELING)
    app.start(*through(proxy), name="b")
    story.check(app)
    assert fault.struck_at


def test_a_query_that_gets_no_end_offsets_still_sees_every_event(app, proxy):
    worker = app.start(*through(proxy), fault="SLEEP router.routed").ready()
    app.send([(user, 1, 1) for user in range(30)])
    worker.wait_for_log("fault: SLEEP")
    fault = proxy.spoil("cut", "ListOffsets", only=only_about(app, "events"), lasting=1)
    assert app.ask("users").done["users"] == 30
    assert fault.struck_at


@pytest.mark.parametrize(
    "cuts", [4, pytest.param(50, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_cuts_of_every_connection_leave_nothing_behind(make_app, proxy, cuts):
    app = make_app(timeouts=[])
    worker, used = app.start("--bootstrap-servers", proxy.address).ready(), []
    app.send([("ada", "a", 1), ("bob", "a", 1)])
    app.ask(threshold=1)
    for cut in range(cuts):
        proxy.cut_every_connection()
        app.send([(cut, cut, 1)])
        assert app.ask(threshold=1).done["users"] == 3 + cut
        if cut == 0:
            for _ in range(20):  # idle clients take a moment to connect again
                time.sleep(0.1)
                used.append(worker.threads_and_sockets())
    threads, sockets = map(max, zip(*used, strict=True))

    def settled():
        now = worker.threads_and_sockets()
        return now[0] <= threads and now[1] <= sockets

    wait_until(settled, f"no more than {threads} threads and {sockets} sockets", 20)
    # The delay came from calls that hung until our own time limit.
    assert "no answer within" not in worker.log


@pytest.mark.parametrize("request_type", FROM_WORKERS)
def test_a_worker_at_start_up_in_ingest_and_in_a_query(make_app, proxy, request_type):
    app, history, struck = make_app(*story.FLAGS, *through(proxy)), [], set()

    @contextlib.contextmanager
    def spoiling(action, phase):
        fault = proxy.spoil(action, request_type, lasting=0.5, delay=1.5)
        if request_type in ON_CONNECTING:
            proxy.cut_every_connection()
        visits = request_type in ON_JOINING and phase != "start-up"
        visitor = app.start(name="visitor") if visits else None
        yield
        if visitor:
            visitor.ready().stop()
        if request_type in ON_CONNECTING[:3] + ALL_ALONG + ON_JOINING[:2]:
            wait_until(lambda: fault.struck_at, f"a {request_type} reply in {phase}", 20)
        struck.update([action] if fault.struck_at else [])

    for action in ACTIONS:
        events = grow_and_shrink(action, users=3, prefix=action)
        history += events
        expected = oracle.exact_pairs(oracle.profiles_after(history), story.QUERY["threshold"])
        if request_type == "CreateTopics" and struck:
            app.cluster.delete(app.topic("dead-letters"))
        with spoiling(action, "start-up"):
            app.send([("ada", 1, 1), *events[:3000]])
            worker = app.start().ready()
            app.ask("users")
        with spoiling(action, "ingest"):
            app.send(events[3000:])
            app.ask("users")
        with spoiling(action, "a query"):
            forget, pairs = app.submit("forget", user="ada"), app.submit(**story.QUERY)
            assert app.answer(forget).done["status"] == "complete"
            assert app.answer(pairs).scores == expected
        proxy.fault = None
        assert app.ask("users").done["users"] == len(oracle.profiles_after(history))
        app.check_nothing_was_repeated()
        worker.stop()
    assert struck == set(ACTIONS)
    assert proxy.seen.keys() <= {*FROM_WORKERS, *ON_TAKING_OVER}, "a type of request is not tried"


@pytest.mark.parametrize("request_type", ON_TAKING_OVER)
def test_a_worker_that_takes_over_a_query(app, proxy, request_type):
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    for action in ACTIONS:
        query = app.submit(threshold=1)
        app.start(fault="SIGKILL coordinator.markers coordinator.committed").wait_killed()
        fault = proxy.spoil(action, request_type, lasting=0.5, delay=1.5)
        successor = app.start(*through(proxy))
        assert app.answer(query).scores == {("ada", "bob"): 1}
        assert fault.struck_at
        successor.stop()


@pytest.mark.parametrize("request_type", FROM_CLIENTS)
def test_a_client(app, proxy, request_type):
    app.start()
    for action in ACTIONS:
        client = Client(settings.App(Connection(proxy.address, IMPATIENT), Topics.of(app.id)), 60)
        fault = proxy.spoil(action, request_type, lasting=0.5, delay=1.5)
        client.send([Event(f"{action}-{user}", action, ADD) for user in "ab"])
        found = oracle.scores(client.search(PairsQuery(threshold=1)))
        assert found == {(f"{a}-a", f"{a}-b"): 1 for a in ACTIONS[: ACTIONS.index(action) + 1]}
        assert fault.struck_at
    counts = [len(app.cluster.read_all(app.topic(name))) for name in ("events", "queries")]
    assert counts == [6, 3]
    assert proxy.seen.keys() <= {*FROM_CLIENTS, *FROM_WORKERS}


@pytest.mark.parametrize("request_type", FROM_OPERATORS)
def test_status_and_reset(app, proxy, request_type):
    where = settings.App(Connection(proxy.address, IMPATIENT), Topics.of(app.id))
    app.send([("ada", 1, 1)])
    for action in ACTIONS:
        worker = app.start().ready()
        assert app.ask("users").done["users"] == 1
        fault = proxy.spoil(action, request_type, lasting=0.5, delay=1.5)
        assert [each.shards for each in app_status(where).workers] == [[0, 1, 2]]
        with pytest.raises(DynsimError, match="stop the app's workers"):
            reset_app(where, "earliest")
        worker.stop()
        reset_app(where, "earliest")
        assert fault.struck_at
        assert app.cluster.partition_count(app.topic("changelog")) == 0
    assert proxy.seen.keys() <= {*FROM_OPERATORS, *FROM_WORKERS}
