"""A shard, with no Kafka, restored from every prefix of its own checkpoints."""

import msgspec
import pytest

from dynsim.core.config import SketchConfig
from dynsim.core.events import Event, EventBatch, pack
from dynsim.core.input import times
from dynsim.core.queries import request_types
from dynsim.core.table import Table
from dynsim.service.roles.owner.shard import Outbox, Shard
from dynsim.service.settings import BatchSizes
from dynsim.service.state import wire
from dynsim.service.state.changelog import Loader
from dynsim.service.topics import Topics
from tests.simulation.app import TurnClock
from tests.support.streams import FOLDING_SIZES, grow_and_shrink


def restored(config, transactions, clock=times.SYSTEM_CLOCK, **sizes):
    loader = Loader(Table(config))
    for records in transactions:
        loader.load((each.key, each.value) for each in records if each.topic == "app.changelog")
    assert loader.finish()
    return Shard(
        0, loader, Topics.of("app"), lambda _: 0, clock, BatchSizes(owner_record_bytes=1, **sizes)
    )


def play(shard, log):
    """Checkpoints after each batch, and yields each transaction. A marker is a pair."""
    for offset in range(shard.position, len(log)):
        record = log[offset] if isinstance(log[offset], tuple) else (None, log[offset])
        shard.backlog.append((offset, *record))
        while True:
            shard.advance(outbox := Outbox(1), times.MAX_TIME)
            if not outbox.by_shard:
                break
            yield outbox.by_shard[0]


def batch(*events):
    return wire.VERSION_BYTE + pack(EventBatch.of([Event(*event) for event in events]), 0, 1)[0]


def marker(action, now=0, deadline=None, users=()):
    kind = request_types().get(action, wire.TakeSnapshot)
    request = msgspec.convert({"users": users, "count": 0}, kind)
    deadline = deadline or times.now() + 60_000
    return wire.MARKER_KEY, wire.Marker(0, 1, deadline, now, request).encode()


def replies(transactions):
    records = [record for each in transactions for record in each if record.topic == "app.results"]
    return [wire.decode(record.value, wire.ReplyRecord) for record in records]


def sketches(shard):
    shard.table.settle(0)
    return {name: shard.table.sample(name) for name in shard.table.names()}


@pytest.mark.parametrize("policy", [{}, {"min_count": 1}])
def test_a_crash_between_any_two_transactions_changes_nothing(monkeypatch, policy):
    monkeypatch.setattr("dynsim.service.state.changelog.PART_BYTES", 3000)
    config = SketchConfig.from_options(**FOLDING_SIZES, **policy)
    events = [Event(*event) for event in grow_and_shrink(0, users=4)]
    events = [event for n, event in enumerate(events) if event.user != "u3" or n < 7000]
    events.insert(7500, Event("u3", None, 2))
    log = [batch(*events[start : start + 800]) for start in range(0, len(events), 800)]

    calm = restored(config, [])
    transactions = list(play(calm, log))
    assert len(transactions) > 3 * len(log)
    assert sorted(sketches(calm)) == ["u0", "u1", "u2"]
    for committed in range(len(transactions)):
        successor = restored(config, transactions[:committed])
        later = list(play(successor, log))
        assert sketches(successor) == sketches(calm)
        assert sketches(restored(config, transactions[:committed] + later)) == sketches(calm)


@pytest.mark.parametrize("policy", [{}, {"min_count": 1}])
@pytest.mark.parametrize("action", ["forget", "snapshot", "sample", "sketches", "pick"])
def test_a_marker_gets_one_reply_wherever_the_crash_is(policy, action):
    config = SketchConfig.from_options(**policy)
    log = [batch(("ada", 1, 1), ("bob", 1, 1)), marker(action, users=["ada"]), batch(("cy", 1, 1))]
    transactions = list(play(restored(config, []), log))
    for committed in range(len(transactions) + 1):
        successor = restored(config, transactions[:committed])
        assert len(replies([*transactions[:committed], *play(successor, log)])) == 1
        assert sorted(sketches(successor)) == ["ada"] * (action != "forget") + ["bob", "cy"]


def test_queries_share_a_snapshot_until_something_changes():
    config, start = SketchConfig.from_options(expire_after="10s"), 1_600_000_000_000
    log = [batch(("ada", 1, 1, start), ("bob", 1, 1, start + 5000))]
    log += [marker("snapshot", start + 5000)] * 2
    for change in (marker("forget", users=["bob"]), batch(("cy", 1, 1, start + 5000))):
        log += [change, marker("snapshot", start + 5000)]
    log += [marker("snapshot", start + 10_000)]
    snapshots = [
        each.snapshot for each in replies(play(restored(config, []), log)) if each.snapshot
    ]
    assert [sum(each.chunk_users) for each in snapshots] == [2, 2, 1, 2, 1]
    assert len({each.attempt for each in snapshots}) == 4


def test_a_snapshot_that_retention_could_take_before_the_deadline_is_made_again():
    clock, log, attempts = TurnClock(), [batch(("ada", 1, 1))], []
    shard = restored(SketchConfig(), [], clock)
    for seconds in (0, 30, 40):
        clock.sleep(seconds)
        log.append(marker("snapshot", deadline=clock.now() + 60_000))
        attempts += [each.snapshot.attempt for each in replies(play(shard, log))]
    assert attempts[0] == attempts[1] != attempts[2]


def test_a_large_user_who_is_erased_leaves_no_chunk(monkeypatch):
    monkeypatch.setattr("dynsim.service.state.changelog.PART_BYTES", 100)
    log = [batch(*(("ada", item, 1) for item in range(100))), marker("forget", users=["ada"])]
    records = [record for each in play(restored(SketchConfig(), []), log) for record in each]
    latest = {record.key: record.value for record in records if b"ada" in record.key}
    assert len(latest) > 3
    assert set(latest.values()) == {None}


def test_a_marker_from_the_future_expires_nobody():
    config, now = SketchConfig.from_options(expire_after="1h"), times.now()
    log = [batch(("ada", 1, 1, now)), marker("pick", now + 7_200_000)]
    assert [each.users for each in replies(play(restored(config, []), log))] == [1]


def test_sketches_that_are_too_large_are_refused():
    log = [batch(*((user, item, 1) for user in ("ada", "bob") for item in range(100)))]
    log += [marker("sketches", users=["ada"]), marker("sketches", users=["ada", "bob"])]
    one, both = replies(play(restored(SketchConfig(), [], reply_bytes=800), log))
    assert (one.error, both.by_user) == (None, {})
    assert "compare fewer" in both.error
