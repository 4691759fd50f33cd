"""However a join is shared out, its tasks together give the library's answer."""

import collections
import functools

import pytest

from dynsim import InputError
from dynsim.core.queries import AllNeighborsQuery, PairsQuery
from dynsim.core.search.top_k import Selection
from dynsim.service.roles.coordinator.blocks import share_out
from dynsim.service.roles.joiner.rounds import JoinRounds, RankedRounds
from dynsim.service.state.wire import Snapshot
from tests.support.streams import clustered, index_of

PAIRS = PairsQuery(threshold=0.5, method="bands").search()
MEGABYTE = 1 << 20


@functools.cache
def index():
    """Its samples are at several levels."""
    return index_of(clustered(6, users=120, largest=300), sample_size=32, threads=1)


def chunks_in(block):
    return [(span.shard, number) for span in block for number in range(span.first, span.end)]


def snapshots_of(megabytes):
    return {n: Snapshot(b"", 0, [MEGABYTE] * megabytes, [100] * megabytes) for n in range(12)}


def parts_of(search, share, chunks, crashes):
    def read(block):
        return b"".join(chunks[shard][number] for shard, number in chunks_in(block))

    def resume(cursor):
        is_ranked = search.ranks_in_the_join and len(share.others) > 1
        rights = [functools.partial(read, block) for block in share.others]
        start = 0 if is_ranked else cursor
        rounds = JoinRounds(search, read(share.left), rights, 2, within_left=True, cursor=start)
        return RankedRounds(search, rounds, cursor) if is_ranked else rounds

    join = resume(0)
    while not join.finished:
        yield (part := join.next_part(9))
        if crashes and len(part) and not join.finished:
            join = resume(join.cursor)
    assert join.progress == 1


@pytest.mark.parametrize(("workers", "block_bytes"), [(1, 9000), (2, 10**6), (3, 10**6), (4, 5000)])
@pytest.mark.parametrize("method", ["lists", "bands"])
@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (PairsQuery, {}),
        (PairsQuery, {"top_k": 2}),
        (PairsQuery, {"threshold": 0.9, "measure": "hamming", "universe_size": 2000}),
        (AllNeighborsQuery, {"min_items": 20}),
        (AllNeighborsQuery, {"top_k": 3}),
        (AllNeighborsQuery, {"top_k": 3, "max_pairs": 50}),
    ],
)
def test_the_tasks_give_the_whole_answer_once(
    kind, fields, method, workers, block_bytes, monkeypatch
):
    monkeypatch.setattr("dynsim.service.roles.coordinator.blocks._LEAST_BYTES_FOR_A_WORKER", 1)
    query = kind(**{"threshold": 0.3, "method": method} | fields)
    search, samples = query.search(), list(index()._table.samples(600))
    chunks = {shard: [chunk for chunk, _ in samples[shard::3]] for shard in range(3)}
    snapshots = {
        shard: Snapshot(b"", 0, list(map(len, each)), [users for _, users in samples[shard::3]])
        for shard, each in chunks.items()
    }
    shares = share_out(snapshots, search, block_bytes, workers)
    assert len(shares) > 1
    selection, found = Selection(search), []
    for number, share in enumerate(shares):
        for part in parts_of(search, share, chunks, crashes=number == 1):
            found += selection.add(part)
    assert sorted([*found, *selection.finish()]) == sorted(index().ask(query)) != []


@pytest.mark.parametrize("workers", range(1, 9))
@pytest.mark.parametrize("search", [PAIRS, AllNeighborsQuery().search()])
def test_with_memory_enough_no_worker_reads_a_chunk_twice(search, workers):
    shares = share_out(snapshots_of(10), search, 60 * MEGABYTE, workers)
    assert workers - 1 <= len(shares) <= workers
    for left, others in shares:
        assert len(others) <= 1
        read = collections.Counter(c for block in (left, *others) for c in chunks_in(block))
        assert set(read.values()) == {1}


@pytest.mark.parametrize("workers", [4, 5])
def test_workers_whose_own_shares_fit_get_one_task_each(workers):
    assert len(share_out(snapshots_of(10), PAIRS, 30 * MEGABYTE, workers)) == workers


@pytest.mark.parametrize("workers", [1, 3, 4])
def test_a_task_holds_two_blocks_at_most(workers):
    for left, others in share_out(snapshots_of(10), PAIRS, 7 * MEGABYTE, workers):
        assert max(len(chunks_in(left + right)) for right in others) <= 14


def test_a_small_join_is_one_task_and_no_users_are_none():
    assert len(share_out({0: Snapshot(b"", 0, [1000] * 9, [1] * 9)}, PAIRS, MEGABYTE, 8)) == 1
    assert share_out({0: Snapshot(b"", 0, [], [])}, PAIRS, MEGABYTE, 8) == []


def test_too_many_blocks_are_refused():
    with pytest.raises(InputError, match="720 blocks"):
        share_out(snapshots_of(60), PAIRS, MEGABYTE, 1)
