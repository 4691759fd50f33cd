"""Many queries, large ones, and data on which everyone is alike."""

import time

import pytest

from dynsim.service.state import wire
from dynsim.service.state.journal import QueryEntry
from tests.support.kafka import wait_until

pytestmark = pytest.mark.slow


def test_few_pairs_of_identical_users_make_a_small_transaction(make_app):
    app = make_app(shards=1)
    app.start()
    app.send([(user, "hit", 1) for user in range(20_000)])
    assert app.ask(threshold=0.9, max_pairs=10).done["status"] == "truncated"
    assert app.ask("neighbors", user=0, threshold=0.9, max_pairs=10).done["status"] == "truncated"
    assert sum(len(each.value()) for each in app.cluster.read_all(app.topic("results"))) < 3000


def test_queued_pairs_queries_start_a_few_at_a_time_and_share_a_snapshot(make_app):
    app, count = make_app(shards=1), 40
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    for number in range(count):
        app.produce({"id": f"q{number}", "type": "pairs", "threshold": 1}, topic="queries")
    app.flush()
    app.start()
    for number in range(count):
        assert app.answer(f"q{number}").scores == {("ada", "bob"): 1}
    assert len(app.cluster.read_all(app.topic("snapshots"))) == 1
    started, most = set(), 0
    for record in app.cluster.read_all(app.topic("journal")):
        if record.value() is None:
            started.discard(record.key())
        elif (
            record.key().startswith(b"query/")
            and wire.decode(record.value(), QueryEntry).steps_sent
        ):
            started.add(record.key())
        most = max(most, len(started))
    assert 1 < most <= 4


def test_a_comparison_of_large_users_holds_up_no_other_query(make_app):
    app = make_app("--sample-size", "4096", "--level-capacity", "4096", shards=1)
    worker = app.start()
    app.send([(user, item + 9 * user, 1) for user in range(4) for item in range(9000)])
    app.submit("compare", users=[0, 1, 2, 3] * 250)  # half a million pairs
    wait_until(lambda: any(app.cluster.end_offsets(app.topic("pairs")).values()), "its first pairs")
    app.submit("users", id="later")
    assert worker.first_completed() == "later"


def test_a_comparison_goes_on_after_a_crash(app):
    app.send([(user, item, 1) for user in range(20) for item in range(user + 1)])
    query = app.submit("compare", users=list(range(20)))
    app.start(fault="SIGKILL coordinator.answers*2 coordinator.committed").wait_killed()
    app.start()
    expected = {(str(a), str(b)): (a + 1) / (b + 1) for b in range(20) for a in range(b)}
    assert app.answer(query).scores == expected


def test_an_event_from_the_future_expires_nobody(make_app):
    app, now = make_app("--expire-after", "1h"), time.time()
    app.start()
    app.send([*((user, 1, 1, now) for user in range(100)), ("ahead", 1, 1, now + 7200)])
    app.send([("stale", 1, 1, now - 3601)])
    assert app.ask("users").done["users"] == 101
