"""Groups snapshot chunks into blocks of a bounded size. A task joins one pair of blocks."""

from collections.abc import Mapping

from dynsim.service.state.wire import Snapshot, Span

# A join's buckets grow with users times bands, so tiny users fill a block too.
_LEAST_BYTES_PER_USER, _BYTES_PER_BAND = 256, 4


def cut_blocks(snapshots: Mapping[int, Snapshot], block_bytes: int, bands: int) -> list[list[Span]]:
    blocks: list[list[Span]] = []
    room = 0
    for shard, snapshot in sorted(snapshots.items()):
        for index, (size, users) in enumerate(
            zip(snapshot.chunk_bytes, snapshot.chunk_users, strict=True)
        ):
            weight = max(size, users * max(_LEAST_BYTES_PER_USER, _BYTES_PER_BAND * bands))
            if weight > room:
                blocks.append([])
                room = block_bytes
            room -= weight
            if blocks[-1] and blocks[-1][-1].shard == shard:
                blocks[-1][-1].end += 1
            else:
                blocks[-1].append(Span(shard, snapshot.attempt, snapshot.start, index, index + 1))
    return blocks
