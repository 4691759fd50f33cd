"""Rebuilds a shard's table from RocksDB, and then from the rest of the changelog."""

import logging
from collections.abc import Generator
from typing import NamedTuple

from dynsim.core.queries.pairs import plan_proactive
from dynsim.core.table import Table
from dynsim.kafka.records import Partition
from dynsim.service.roles.owner.local_copy import LocalCopy
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.changelog import Loader, ShardHeader
from dynsim.service.state.changelog_reader import FULL_READS, ChangelogReader
from dynsim.service.state.store import StoreDamaged

log = logging.getLogger(__name__)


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
        self._changelog = ChangelogReader(app, loop.context.admin)

    def close(self) -> None:
        self._changelog.close()

    def load(self, shard: int) -> Generator[None, None, Loaded]:
        """Reads what there is so far. The shard need not be ours yet."""
        loader, offset = yield from self._from_disk(shard)
        return (yield from self._read_on(shard, Loaded(loader, offset, offset > 0)))

    def complete(self, shard: int, loaded: Loaded) -> Generator[None, None, Loader]:
        """Reads the rest, now that the shard is ours."""
        for _ in range(FULL_READS + loaded.from_disk):
            loaded = yield from self._read_on(shard, loaded)
            if loaded.offset is not None and loaded.loader.finish():
                self._context.metrics.restore_progress.labels(str(shard)).set(1)
                return loaded.loader
            log.warning(
                "shard %d: the local copy is out of date; reading the whole changelog", shard
            )
            self._copy.drop(shard)
            loaded = Loaded(self._new_loader(), 0, from_disk=False)
        raise self._changelog.lacks_users(shard)

    def _read_on(self, shard: int, loaded: Loaded) -> Generator[None, None, Loaded]:
        end = self._context.admin.end_offset(Partition(self._topic, shard))
        if loaded.offset is None or loaded.offset > end:
            return loaded._replace(offset=None)
        offset = loaded.offset
        for entries, offset, share in self._changelog.read_on(
            shard, loaded.offset, self._loop.check
        ):
            loaded.loader.load(entries)
            self._copy.write_later(shard, entries, offset)
            self._show_progress(shard, share)
            if entries:
                self._loop.at_step("restoring")
            yield
        return loaded._replace(offset=offset)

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

    def _show_progress(self, shard: int, share: float) -> None:
        if share < 1 and any(each.number == shard for each in self._loop.loading):
            self._context.metrics.restore_progress.labels(str(shard)).set(share)
