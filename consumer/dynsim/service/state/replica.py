"""A copy of every shard in one table. It starts from their checkpoints, and follows their updates.

It only reads, so the owners do no work for it, and never wait for it.
"""

import contextlib
from collections.abc import Iterator

from msgspec.structs import replace

from dynsim.core.table import Table
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Message, Partition, offset_of
from dynsim.service.runtime.loop import Loop
from dynsim.service.state import wire
from dynsim.service.state.changelog import HEADER_KEY, Loader


class Replica:
    """It uses the loop's reader. Its generators yield after each short piece of work."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        self._app = loop.context.settings.app
        without_items = replace(loop.context.settings.sketch, items_flag=False)
        self.table = Table(without_items, clock=loop.context.clock)
        self.is_loaded = False
        self.changed_at: int | None = None  # when the first update since it was reset was routed

    def close(self) -> None:
        for partition in list(self._loop.reader.positions):
            self._loop.reader.stop(partition)

    def follow(self, wait: float) -> None:
        """Applies the updates that have arrived."""
        self._apply(self._loop.reader.read(1000, wait))

    def catch_up(self) -> Iterator[None]:
        """Applies all that has been routed so far."""
        if not self.is_loaded:
            yield from self._load()
        reader = self._loop.reader
        ends = self._context.admin.end_offsets(reader.positions)
        for messages in reader.read_to(ends, self._loop.check):
            self._apply(messages)
            yield

    def _load(self) -> Iterator[None]:
        topics, manifest, positions = self._app.topics, self._context.manifest, {}
        reader = Reader(self._app.connection, topics.group("reader"), wait_ms=5)
        with contextlib.closing(reader):
            for shard in range(manifest.shards):
                loader = Loader(self.table)
                yield from self._read_checkpoint(reader, Partition(topics.changelog, shard), loader)
                positions[Partition(topics.updates, shard)] = loader.header.position
        for partition, position in positions.items():
            self._loop.reader.start(partition, manifest.resume_at(partition, position, 0))
        self.table.unmark_stored()
        self.is_loaded = True

    def _read_checkpoint(
        self, reader: Reader, partition: Partition, loader: Loader
    ) -> Iterator[None]:
        """The owner goes on writing, and what it wrote is whole only up to a header."""
        if not (span := self._context.admin.span(partition)):
            return
        reader.start(partition, span.start)
        end, ends_in_header = span.stop, True
        while reader.positions[partition] < end:
            for messages in reader.read_until(partition, end, self._loop.check):
                loader.load((each.key() or b"", each.value()) for each in messages)
                ends_in_header = messages[-1].key() == HEADER_KEY if messages else ends_in_header
                yield
            if not ends_in_header:
                end = min(reader.positions[partition] + 1, self._context.admin.span(partition).stop)
        reader.stop(partition)
        if not loader.finish():
            raise Interrupted(f"{partition} lacks users, or was compacted while it was being read")

    def _apply(self, messages: list[Message]) -> None:
        for message in messages:
            if message.key() != wire.MARKER_KEY:
                packed = wire.body_of(message.value(), wire.NEWEST_FORMAT)
                self.table.apply_packed(packed, offset_of(message))
            elif erased := wire.Marker.decode(message.value()).request.erased_users:
                self.table.erase_at(erased, offset_of(message))
            else:
                continue
            routed_at = min(message.timestamp()[1], self._context.clock.now())
            self.changed_at = min(routed_at, self.changed_at or routed_at)
