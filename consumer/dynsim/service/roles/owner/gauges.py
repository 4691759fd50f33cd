"""Keeps each shard's metrics current, at a small share of the owner's time."""

import weakref
from collections.abc import Collection

from dynsim.core.input.times import Clock
from dynsim.service.roles.owner.shard import Shard
from dynsim.service.runtime.metrics import Metrics

_SECONDS_BETWEEN_UPDATES = 2
_MOST_SHARE_OF_TIME = 0.02


class ShardGauges:
    def __init__(self, metrics: Metrics, clock: Clock) -> None:
        self._metrics, self._clock = metrics, clock
        self._updated_at = self._usage_due_at = 0.0
        self._counted_at: weakref.WeakKeyDictionary[Shard, int] = weakref.WeakKeyDictionary()

    def update(self, shards: Collection[Shard]) -> None:
        for shard in shards:
            if shard not in self._counted_at:
                self._set_quick_ones(shard)
                self._count_usage(shard)
        if (started := self._clock.monotonic()) - self._updated_at < _SECONDS_BETWEEN_UPDATES:
            return
        self._updated_at = started
        for shard in shards:
            self._set_quick_ones(shard)
        if started >= self._usage_due_at:
            for shard in shards:
                if self._counted_at[shard] != shard.position:
                    self._count_usage(shard)
            self._usage_due_at = started + (self._clock.monotonic() - started) / _MOST_SHARE_OF_TIME

    def _set_quick_ones(self, shard: Shard) -> None:
        label, now = str(shard.number), self._clock.now()
        self._metrics.users.labels(label).set(shard.table.user_count())
        self._metrics.checkpoint_age.labels(label).set((now - (shard.unsaved_since or now)) / 1000)

    def _count_usage(self, shard: Shard) -> None:
        """This visits every user."""
        usage, self._counted_at[shard] = shard.table.usage(), shard.position
        self._metrics.sketch_bytes.labels(str(shard.number)).set(usage.bytes)
        self._metrics.stuck_rows.labels(str(shard.number)).set(usage.stuck_rows)
