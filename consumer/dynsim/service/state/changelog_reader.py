"""Reads shards' checkpoints from the changelog, for an owner, a replica or an operator."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from dynsim.errors import StateError
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.settings import App
from dynsim.service.state.changelog import HEADER_KEY, Entry

# Compaction may take a tombstone from under a long read, so one miscount proves nothing.
FULL_READS = 2


class Part(NamedTuple):
    entries: list[Entry]
    offset: int  # where reading goes on after them
    share_done: float


class ChangelogReader:
    """It reads one shard at a time."""

    def __init__(self, app: App, admin: Admin) -> None:
        self._topic, self._admin, self._reader = app.topics.changelog, admin, app.reader(wait_ms=5)

    def close(self) -> None:
        self._reader.close()

    def lacks_users(self, shard: int) -> StateError:
        return StateError(
            f"{Partition(self._topic, shard)} lacks users that its last checkpoint counted: "
            "records were deleted from it. Run dynsim reset to start afresh"
        )

    def read_on(self, shard: int, offset: int, check: Callable[[], None]) -> Iterator[Part]:
        """Reads to the present end, and on to a header: an owner's writes are whole only there."""
        partition, reader = Partition(self._topic, shard), self._reader
        span = self._admin.span(partition)
        start, end, is_whole = max(offset, span.start), span.stop, True
        if start >= end:
            return
        reader.start(partition, start)
        try:
            while reader.positions[partition] < end:
                for messages in reader.read_to({partition: end}, check):
                    entries = [(message.key() or b"", message.value()) for message in messages]
                    is_whole = entries[-1][0] == HEADER_KEY if entries else is_whole
                    offset = reader.positions[partition]
                    yield Part(entries, offset, (offset - start) / (end - start))
                if not is_whole:
                    end = min(offset + 1, self._admin.end_offset(partition))
        finally:
            reader.stop(partition)
