"""Reads a block of samples from the snapshots topic."""

from collections import defaultdict, deque
from collections.abc import Callable, Sequence

from dynsim.core.native import claim_memory
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition, partition_of
from dynsim.service.state.wire import Span, chunk_key


def read_block(
    reader: Reader, topic: str, spans: Sequence[Span], check: Callable[[], None]
) -> bytes:
    """Shards are read side by side, and one shard's spans in turn. `check` may raise."""
    keys = [
        chunk_key(span.attempt, index) for span in spans for index in range(span.first, span.end)
    ]
    unread: dict[Partition, deque[Span]] = defaultdict(deque)
    for span in spans:
        unread[Partition(topic, span.shard)].append(span)
    wanted, chunks = set(keys), {}
    try:
        while any(unread.values()):
            check()
            for partition, queue in unread.items():
                if queue and partition not in reader.positions:
                    reader.start(partition, queue[0].start + queue[0].first)
            for message in reader.read(64, 0.05):
                key, queue = message.key(), unread[partition := partition_of(message)]
                if key in wanted:
                    claim_memory(len(message))
                    chunks[key] = message.value() or b""
                is_open = partition in reader.positions
                if is_open and key == chunk_key(queue[0].attempt, queue[0].end - 1):
                    queue.popleft()
                    reader.stop(partition)
    finally:
        for partition in list(reader.positions):
            reader.stop(partition)
    claim_memory(sum(map(len, chunks.values())))
    return b"".join(chunks[key] for key in keys)
