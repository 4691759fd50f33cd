"""Groups snapshot chunks into blocks of a bounded size. A task joins one pair of blocks."""

from collections.abc import Mapping

from dynsim.service.wire import Snapshot, Span

# A join keeps about this much for each user beside their sample, so tiny users fill a block too.
_LEAST_BYTES_PER_USER = 256


def cut_blocks(snapshots: Mapping[int, Snapshot], block_bytes: int) -> list[list[Span]]:
    blocks: list[list[Span]] = []
    room = 0
    for shard, snapshot in sorted(snapshots.items()):
        for index, (size, users) in enumerate(
            zip(snapshot.chunk_bytes, snapshot.chunk_users, strict=True)
        ):
            weight = max(size, users * _LEAST_BYTES_PER_USER)
            if weight > room:
                blocks.append([])
                room = block_bytes
            room -= weight
            if blocks[-1] and blocks[-1][-1].shard == shard:
                blocks[-1][-1].end += 1
            else:
                blocks[-1].append(Span(shard, snapshot.attempt, snapshot.start, index, index + 1))
    return blocks
