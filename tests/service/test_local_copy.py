"""Writes that are put off leave the store behind the changelog, but never out of order."""

import contextlib

import pytest

from dynsim.core.config import SketchConfig
from dynsim.service.roles.owner.local_copy import LocalCopy
from dynsim.service.roles.owner.restore import Restorer
from tests.simulation.app import MemoryStore, SimulatedApp, TurnClock


@pytest.fixture
def store():
    return MemoryStore(TurnClock())


def test_a_checkpoint_waits_behind_its_own_shards_restore(store):
    copy = LocalCopy(store)
    copy.write_later(0, [(b"ada", b"old"), (b"bob", b"old")], 2)
    copy.write(0, [(b"ada", b"new"), (b"bob", None)], 5)
    copy.write(1, [(b"cy", b"new")], 7)
    assert (store.offset(0), store.offset(1)) == (0, 7)
    copy.catch_up_a_little()
    assert store.offset(0) == 2
    offset, parts = copy.read(0)
    assert (offset, list(parts)) == (5, [[(b"ada", b"new")]])


def test_a_dropped_shard_does_not_come_back(store):
    copy = LocalCopy(store)
    copy.write_later(0, [(b"ada", b"old")], 1)
    copy.write_later(1, [(b"bob", b"old")], 1)
    copy.drop(0)
    copy.catch_up()
    assert [list(store.read(shard)) for shard in (0, 1)] == [[[]], [[(b"bob", b"old")]]]


def test_only_so_much_is_put_off(store, monkeypatch):
    monkeypatch.setattr("dynsim.service.roles.owner.local_copy._MOST_BYTES_PUT_OFF", 2500)
    copy = LocalCopy(store)
    for offset in range(1, 10):
        copy.write_later(0, [(b"ada", bytes(1000))], offset)
    assert store.offset(0) == 7


def test_a_copy_with_an_offset_and_no_header_is_not_trusted():
    with contextlib.closing(SimulatedApp(0, SketchConfig())) as app:
        app.send([(f"u{user}", 1, 1) for user in range(30)])
        app.ask({"type": "forget", "user": "u0"})  # which checkpoints a shard
        partition = max(
            app.kafka.existing_topic("app.changelog").partitions,
            key=lambda p: len(app.kafka.span(p)),
        )
        store = MemoryStore(app.clock)
        store.write(partition.number, [], app.kafka.span(partition).stop)
        restorer = Restorer(app._workers[0].loops["owner"], LocalCopy(store))
        loading = restorer.load(partition.number)
        with pytest.raises(StopIteration) as ended:
            [next(loading) for _ in range(100)]
        restorer.close()
    assert ended.value.value.loader.table.user_count() > 0
