"""The coordinator's account of the answers that wait to be published."""

import tracemalloc
import uuid

import msgspec
import pytest

from dynsim import SimilarityIndex
from dynsim.core.config import SketchConfig
from dynsim.core.queries import PairsQuery
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.state import wire
from dynsim.service.state.journal import QueryEntry


@pytest.mark.parametrize("group", [2, 50])
def test_bytes_held_follow_the_memory_of_pairs_and_names(group):
    index = SimilarityIndex()
    index.update([str(uuid.UUID(int=n)) for n in range(4000)], [n // group for n in range(4000)])
    pairs = index.pairs(0.5)
    reply = wire.encode(wire.ReplyRecord(0, 2, 0, last=False, pairs=wire.PackedPairs.of(pairs)))
    query = msgspec.json.encode(PairsQuery(threshold=0.5))
    run = QueryRun(QueryEntry(0, "q", query, 0, 0, {}, 0, 1 << 20), SketchConfig(), 1, 1 << 20)
    run.accept(
        wire.ReplyRecord(0, 1, 0, users=4000, snapshot=wire.Snapshot(b"", 0, [1000], [4000]))
    )

    tracemalloc.start()
    run.accept(wire.decode(reply, wire.ReplyRecord))
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert run.bytes_held == pytest.approx(used, rel=0.2)
    run.take_rows(len(pairs) - 1)
    assert run.bytes_held > 0
    run.take_rows(1)
    assert run.bytes_held == 0
