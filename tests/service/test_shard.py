"""A shard, with no Kafka, restored from every prefix of its own checkpoints."""

import pytest

from dynsim.core import times
from dynsim.core.config import SketchConfig
from dynsim.core.events import Event, EventBatch, pack
from dynsim.core.table import Table
from dynsim.service import wire
from dynsim.service.changelog import Loader
from dynsim.service.shard import Outbox, Shard
from dynsim.service.topics import Topics
from tests.support.streams import FOLDING_SIZES, grow_and_shrink


def restored(config, transactions):
    loader = Loader(Table(config))
    for records in transactions:
        loader.load((record.key, record.value) for record in records)
    assert loader.finish()
    return Shard(0, loader, Topics.of("app"), lambda _: 0)


def play(shard, log):
    """Checkpoints after each batch, and yields each transaction."""
    for offset in range(shard.position, len(log)):
        shard.backlog.append((offset, None, log[offset]))
        while True:
            shard.advance(outbox := Outbox(), times.MAX_TIME)
            if not outbox.records:
                break
            yield outbox.records


def sketches(shard):
    shard.table.settle(0)
    return {name: shard.table.sample(name) for name in shard.table.names()}


@pytest.mark.parametrize("policy", [{}, {"min_count": 1}])
def test_a_crash_between_any_two_transactions_changes_nothing(monkeypatch, policy):
    monkeypatch.setattr("dynsim.service.shard._BYTES_PER_TRANSACTION", 1)
    monkeypatch.setattr("dynsim.service.shard.PART_BYTES", 1)
    monkeypatch.setattr("dynsim.service.changelog.PART_BYTES", 3000)
    config = SketchConfig.from_options(**FOLDING_SIZES, **policy)
    events = [Event(*event) for event in grow_and_shrink(0, users=4)]
    events = [event for n, event in enumerate(events) if event.user != "u3" or n < 7000]
    events.insert(7500, Event("u3", None, 2))
    parts = (EventBatch.of(events[start : start + 800]) for start in range(0, len(events), 800))
    log = [wire.VERSION_BYTE + pack(part, 0, 1)[0] for part in parts]

    calm = restored(config, [])
    transactions = list(play(calm, log))
    assert len(transactions) > 3 * len(log)
    assert sorted(sketches(calm)) == ["u0", "u1", "u2"]
    for committed in range(len(transactions)):
        successor = restored(config, transactions[:committed])
        later = list(play(successor, log))
        assert sketches(successor) == sketches(calm)
        assert sketches(restored(config, transactions[:committed] + later)) == sketches(calm)
