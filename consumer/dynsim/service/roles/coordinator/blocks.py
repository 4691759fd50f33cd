"""Cuts snapshots into blocks of a bounded size, and the join of them all into tasks."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dynsim.core.search.bands import plan_search
from dynsim.core.search.spec import Search
from dynsim.errors import InputError
from dynsim.service.state.wire import Snapshot, Span

Block = list[Span]

# A join's buckets grow with users times bands, so tiny users fill a block too.
_LEAST_BYTES_PER_USER, _BYTES_PER_BAND = 256, 4
_BYTES_PER_RANKED_ROW = 64  # at the peak of merging two rounds
_LEAST_BYTES_FOR_A_WORKER = 8 << 20  # a smaller share costs more to hand out than it saves
_MOST_BLOCKS = 700  # all the tasks go out in one transaction


class _Chunk(NamedTuple):
    shard: int
    snapshot: Snapshot
    number: int
    weight: int


class Share(NamedTuple):
    """One task: a block, and the others that it meets, one at a time."""

    left: Block
    others: list[Block]


def share_out(
    snapshots: Mapping[int, Snapshot], search: Search, block_bytes: int, workers: int
) -> list[Share]:
    """Gives each worker one task, or several if a worker's share would not fit in a block.

    A task holds up to two blocks' worth of samples. If each user has rows of their own, a block
    meets all the others. Otherwise they stand in a ring, and each meets the half that follows it.
    """
    chunks = _chunks_of(snapshots, search)
    blocks = _split_evenly(chunks, _block_count(chunks, search, block_bytes, workers))
    count, shares = len(blocks), []
    for at, left in enumerate(blocks):
        # In a ring of even length, only one of two opposite blocks meets the other.
        reach = count - 1 if search.ranking == "each user" else (count - (2 * at >= count)) // 2
        met = [chunk for step in range(1, reach + 1) for chunk in blocks[(at + step) % count]]
        others = _fill(met, 2 * block_bytes - _weight(left))
        shares.append(Share(_spans(left), list(map(_spans, others))))
    return shares


def pairs_of_blocks(
    snapshots: Mapping[int, Snapshot], search: Search, block_bytes: int
) -> list[tuple[Block, Block | None]]:
    """The tasks of format 1. Every release must number them alike."""
    blocks = list(map(_spans, _fill(_chunks_of(snapshots, search), block_bytes)))
    _check_count(len(blocks))
    return [*((block, None) for block in blocks), *itertools.combinations(blocks, 2)]


def _block_count(chunks: list[_Chunk], search: Search, block_bytes: int, workers: int) -> int:
    total = _weight(chunks)
    if total <= 2 * block_bytes:
        count = max(min(workers, total // _LEAST_BYTES_FOR_A_WORKER), 1)
        # The longest task of an even ring reads more than that of a ring with one block fewer.
        return count - (search.ranking != "each user" and count > 2 and count % 2 == 0)
    needed = min(math.ceil(total / block_bytes), len(chunks))
    _check_count(needed)
    if search.ranks_in_the_join:  # a task then keeps its users' rows from round to round
        users = sum(chunk.snapshot.chunk_users[chunk.number] for chunk in chunks)
        rows = users * min(search.most_kept, users)
        needed = max(needed, math.ceil(rows * _BYTES_PER_RANKED_ROW / block_bytes))
    return min(math.ceil(needed / workers) * workers, _MOST_BLOCKS)


def _check_count(blocks: int) -> None:
    if blocks > _MOST_BLOCKS:
        raise InputError(
            f"the samples fill {blocks:,} blocks, and a join takes at most {_MOST_BLOCKS}; "
            "raise the workers' --block-bytes"
        )


def _chunks_of(snapshots: Mapping[int, Snapshot], search: Search) -> list[_Chunk]:
    per_user = max(_LEAST_BYTES_PER_USER, _BYTES_PER_BAND * plan_search(search).bands)
    return [
        _Chunk(shard, snapshot, number, max(size, snapshot.chunk_users[number] * per_user))
        for shard, snapshot in sorted(snapshots.items())
        for number, size in enumerate(snapshot.chunk_bytes)
    ]


def _weight(chunks: Sequence[_Chunk]) -> int:
    return sum(chunk.weight for chunk in chunks)


def _fill(chunks: Sequence[_Chunk], block_bytes: int) -> list[list[_Chunk]]:
    blocks: list[list[_Chunk]] = []
    room = 0
    for chunk in chunks:
        if chunk.weight > room:
            blocks.append([])
            room = block_bytes
        room -= chunk.weight
        blocks[-1].append(chunk)
    return blocks


def _split_evenly(chunks: Sequence[_Chunk], count: int) -> list[list[_Chunk]]:
    blocks: list[list[_Chunk]] = [[] for _ in range(count)]
    total, before = _weight(chunks), 0
    for chunk in chunks:
        blocks[(before + chunk.weight // 2) * count // total].append(chunk)
        before += chunk.weight
    return list(filter(None, blocks))


def _spans(chunks: Sequence[_Chunk]) -> Block:
    spans: Block = []
    for shard, snapshot, number, _ in chunks:
        if spans and (spans[-1].shard, spans[-1].end) == (shard, number):
            spans[-1].end += 1
        else:
            spans.append(Span(shard, snapshot.attempt, snapshot.start, number, number + 1))
    return spans
