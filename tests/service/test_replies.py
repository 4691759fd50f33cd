"""The coordinator's one bound on all that queries hold."""

from types import SimpleNamespace

import msgspec
import pytest
from confluent_kafka import Message

from dynsim.core.config import SketchConfig
from dynsim.core.queries import CompareQuery
from dynsim.service.roles.coordinator import replies
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.settings import BatchSizes
from dynsim.service.state import wire
from dynsim.service.state.journal import QueryEntry

MEGABYTE = 1 << 20


def read_all(sizes, bound):
    """Each query gets a reply of its size from one of two shards, and waits for the other."""
    query = msgspec.json.encode(CompareQuery(users=["ada", "bob"]))
    entries = [QueryEntry(number, "q", query, 0, 0, {}, 0, 0, steps_sent=1) for number in sizes]
    runs = {entry.number: QueryRun(entry, SketchConfig(), 2, bound) for entry in entries}
    unread = [
        Message(key=record.key, value=record.value)
        for number, size in sizes.items()
        for record in wire.reply_records(
            "results", wire.ReplyRecord(number, 1, 0, by_user={"ada": bytes(size * MEGABYTE)})
        )
    ]
    loop = SimpleNamespace(
        reader=SimpleNamespace(read=lambda *_: [unread.pop(0)] if unread else []),
        context=SimpleNamespace(settings=SimpleNamespace(batches=BatchSizes(reply_bytes=bound))),
    )
    reading = replies.Replies(loop, lambda run, work: work())
    for _ in range(len(unread) + 1):
        reading.read(runs, 0)
    assert not unread
    return {number: run.dones()[0].error for number, run in runs.items() if run.is_over}


def test_the_largest_query_fails_when_waiting_cannot_help():
    errors = read_all({0: 3, 200: 9, 70_000: 4, 2**33: 4}, bound=10 * MEGABYTE)
    assert list(errors) == [200]
    assert "the coordinator ran out of memory" in errors[200]


@pytest.mark.parametrize(("free", "failed"), [(1000, []), (60, [300])])
def test_one_query_alone_is_limited_by_the_free_memory(monkeypatch, free, failed):
    monkeypatch.setattr(replies, "free_bytes", lambda: free * MEGABYTE)
    assert list(read_all({300: 30, 1: 1}, bound=10 * MEGABYTE)) == failed
