"""Rebuilds a shard's table from RocksDB, and then from the rest of the changelog."""

import logging
from collections.abc import Generator, Iterator

from dynsim.core.queries.pairs import plan_proactive
from dynsim.core.table import Table
from dynsim.errors import StateError
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.changelog import Loader
from dynsim.service.state.local_copy import LocalCopy
from dynsim.service.state.store import StoreDamaged

log = logging.getLogger(__name__)

# Compaction may take a tombstone from under a long read, so one miscount proves nothing.
_FULL_READS = 2

Restore = Generator[None, None, Loader]  # it yields after each short piece of work


class Restorer:
    """It restores one shard at a time."""

    def __init__(self, loop: Loop, copy: LocalCopy) -> None:
        self._loop, self._context, self._copy = loop, loop.context, copy
        app = loop.context.settings.app
        self._topic = app.topics.changelog
        self._reader = Reader(app.connection, app.topics.group("reader"), wait_ms=5)

    def close(self) -> None:
        self._reader.close()

    def restore(self, shard: int) -> Restore:
        partition = Partition(self._topic, shard)
        loader, offset = yield from self._from_disk(shard)
        for _ in range(_FULL_READS + bool(offset)):
            span = self._context.admin.span(partition)
            if offset <= span.stop:
                unread = range(max(offset, span.start), span.stop)
                yield from self._from_changelog(partition, unread, loader)
                if loader.finish():
                    self._context.metrics.restore_progress.labels(str(shard)).set(1)
                    return loader
            log.warning(
                "shard %d: the local copy is out of date; reading the whole changelog", shard
            )
            self._copy.drop(shard)
            loader, offset = self._new_loader(), 0
        raise StateError(
            f"{partition} lacks users that its last checkpoint counted: records were deleted from "
            "it. Run dynsim reset to start afresh"
        )

    def _new_loader(self) -> Loader:
        settings = self._context.settings
        plan = plan_proactive(settings.queries.proactive_threshold)
        return Loader(Table(settings.sketch, plan, self._context.clock))

    def _from_disk(self, shard: int) -> Generator[None, None, tuple[Loader, int]]:
        loader = self._new_loader()
        try:
            offset, parts = self._copy.read(shard)
            for entries in parts:
                loader.load(entries)
                yield
            return loader, offset
        except StoreDamaged as error:
            problem = str(error)
        # Outside the handler, whose traceback keeps the database open.
        log.warning("setting aside the damaged copy in the state directory: %s", problem)
        self._copy.set_aside()
        return self._new_loader(), 0

    def _from_changelog(self, partition: Partition, span: range, loader: Loader) -> Iterator[None]:
        if not span:
            return
        progress = self._context.metrics.restore_progress.labels(str(partition.number))
        self._reader.start(partition, span.start)
        try:
            for messages in self._reader.read_until(partition, span.stop, self._loop.check):
                entries = [(message.key() or b"", message.value()) for message in messages]
                position = self._reader.positions[partition]
                loader.load(entries)
                self._copy.write_later(partition.number, entries, position)
                progress.set(min((position - span.start) / len(span), 1))
                if entries:
                    self._loop.at_step("restoring")
                yield
        finally:
            self._reader.stop(partition)
