"""Rebuilds a shard's table from RocksDB, and then from the rest of the changelog."""

import logging
from collections.abc import Generator
from typing import NamedTuple

from dynsim.core.queries.pairs import plan_proactive
from dynsim.core.table import Table
from dynsim.errors import StateError
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.changelog import Loader, ShardHeader
from dynsim.service.state.local_copy import LocalCopy
from dynsim.service.state.store import StoreDamaged

log = logging.getLogger(__name__)

# Compaction may take a tombstone from under a long read, so one miscount proves nothing.
_FULL_READS = 2


class Loaded(NamedTuple):
    loader: Loader
    offset: int | None  # in the changelog. None if the local copy claimed more than there is.
    from_disk: bool


class Restorer:
    """Its generators yield after each short piece of work. One may run at a time."""

    def __init__(self, loop: Loop, copy: LocalCopy) -> None:
        self._loop, self._context, self._copy = loop, loop.context, copy
        app = loop.context.settings.app
        self._topic = app.topics.changelog
        self._reader = Reader(app.connection, app.topics.group("reader"), wait_ms=5)

    def close(self) -> None:
        self._reader.close()

    def load(self, shard: int) -> Generator[None, None, Loaded]:
        """Reads what there is so far. The shard need not be ours yet."""
        loader, offset = yield from self._from_disk(shard)
        return (yield from self._read_on(shard, Loaded(loader, offset, offset > 0)))

    def complete(self, shard: int, loaded: Loaded) -> Generator[None, None, Loader]:
        """Reads the rest, now that the shard is ours."""
        for _ in range(_FULL_READS + loaded.from_disk):
            loaded = yield from self._read_on(shard, loaded)
            if loaded.offset is not None and loaded.loader.finish():
                self._context.metrics.restore_progress.labels(str(shard)).set(1)
                return loaded.loader
            log.warning(
                "shard %d: the local copy is out of date; reading the whole changelog", shard
            )
            self._copy.drop(shard)
            loaded = Loaded(self._new_loader(), 0, from_disk=False)
        raise StateError(
            f"{Partition(self._topic, shard)} lacks users that its last checkpoint counted: "
            "records were deleted from it. Run dynsim reset to start afresh"
        )

    def _read_on(self, shard: int, loaded: Loaded) -> Generator[None, None, Loaded]:
        partition = Partition(self._topic, shard)
        span = self._context.admin.span(partition)
        if loaded.offset is None or loaded.offset > span.stop:
            return loaded._replace(offset=None)
        unread = range(max(loaded.offset, span.start), span.stop)
        reached = yield from self._from_changelog(partition, unread, loaded.loader)
        return loaded._replace(offset=reached)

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
            if offset and loader.header == ShardHeader():  # so no count could show it to be partial
                self._copy.drop(shard)
                return self._new_loader(), 0
            return loader, offset
        except StoreDamaged as error:
            problem = str(error)
        # Outside the handler, whose traceback keeps the database open.
        log.warning("setting aside the damaged copy in the state directory: %s", problem)
        self._copy.set_aside()
        return self._new_loader(), 0

    def _from_changelog(
        self, partition: Partition, span: range, loader: Loader
    ) -> Generator[None, None, int]:
        """Returns the offset that it has reached."""
        if not span:
            return span.stop
        self._reader.start(partition, span.start)
        try:
            for messages in self._reader.read_until(partition, span.stop, self._loop.check):
                entries = [(message.key() or b"", message.value()) for message in messages]
                position = self._reader.positions[partition]
                loader.load(entries)
                self._copy.write_later(partition.number, entries, position)
                self._show_progress(partition.number, (position - span.start) / len(span))
                if entries:
                    self._loop.at_step("restoring")
                yield
            return self._reader.positions[partition]
        finally:
            self._reader.stop(partition)

    def _show_progress(self, shard: int, share: float) -> None:
        if share < 1 and any(each.number == shard for each in self._loop.loading):
            self._context.metrics.restore_progress.labels(str(shard)).set(share)
