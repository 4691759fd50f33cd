"""A worker's rounds: lag, changed topics, open transactions, and erasures that have run out."""

import contextlib
import logging
import math
import time

from dynsim.kafka.errors import Interrupted, Unsupported
from dynsim.kafka.records import Partition, Record
from dynsim.service.runtime.loop import Context, Loop, Stopping
from dynsim.service.state.event_form import EventForm
from dynsim.service.state.manifest import ManifestTopic, write_records

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_ROUNDS = 3
_SECONDS_BETWEEN_WARNINGS = _SECONDS_BETWEEN_ANNOUNCEMENTS = 60


class Monitor:
    def __init__(self, context: Context, loops: list[Loop]) -> None:
        self._context, self._loops, self._app = context, loops, context.settings.app
        self._measured: set[Partition] = set()
        self._behind: dict[Partition, int] = {}  # the positions that had more to read
        self._warned_at: dict[Partition, float] = {}
        self._announced_at = -math.inf
        self._pruned_at = -math.inf if context.erased else time.monotonic()

    def run(self) -> None:
        self._announce_event_form()
        while not self._context.stop.wait(_SECONDS_BETWEEN_ROUNDS):
            self._announce_event_form()
            self._context.admin.poll()
            with contextlib.suppress(Interrupted, Stopping, Unsupported):
                self._check_topics()
                self._measure_lag()
                if (
                    time.monotonic() - self._pruned_at
                ) * 1000 > self._context.settings.scrub_interval_ms:
                    self._prune_erasures()

    def _announce_event_form(self) -> None:
        if time.monotonic() - self._announced_at > _SECONDS_BETWEEN_ANNOUNCEMENTS:
            self._announced_at = time.monotonic()
            EventForm.of_worker(self._context.settings).announce(self._app, self._context.admin)

    def _check_topics(self) -> None:
        """Notices a re-created topic even when nothing is being read."""
        topics = self._app.topics
        self._context.unchanged_topics([*topics.inputs, *topics.internal])
        for name in (topics.pairs, topics.dead_letters):
            self._context.admin.existing_topic(name)

    def _measure_lag(self) -> None:
        lag = self._context.metrics.lag
        positions = {p: at for loop in self._loops for p, at in loop.positions().items()}
        ends = self._context.admin.end_offsets(positions)
        for partition, end in ends.items():
            lag.labels(*partition).set(max(end - positions[partition], 0))
        for partition in self._measured - positions.keys():
            lag.remove(*partition)
        self._measured = set(positions)
        behind = {p: at for p, at in positions.items() if at < ends[p]}
        stuck, self._behind = dict(behind.items() & self._behind.items()), behind
        for partition, stable in self._context.admin.stable_offsets(stuck).items():
            if stable == stuck[partition]:
                self._warn_of_open_transaction(partition, stable)

    def _warn_of_open_transaction(self, partition: Partition, offset: int) -> None:
        if time.monotonic() - self._warned_at.get(partition, -math.inf) > _SECONDS_BETWEEN_WARNINGS:
            self._warned_at[partition] = time.monotonic()
            log.warning(
                "%s is held at offset %d by an open transaction; queries wait until its producer "
                "commits, aborts or times out",
                partition,
                offset,
            )

    def _prune_erasures(self) -> None:
        admin, ids = self._context.admin, self._context.manifest.topic_ids
        erasures = ManifestTopic(self._app, admin, self._context.check_stop).erasures()
        inputs = self._context.unchanged_topics(self._app.topics.inputs)
        earliest = admin.start_offsets(p for topic in inputs for p in topic.partitions)
        starts = {(ids[p.topic], p.number): offset for p, offset in earliest.items()}
        if spent := [key for key, erasure in erasures.items() if erasure.is_spent(starts)]:
            write_records(self._app, [Record(self._app.topics.manifest, 0, k, None) for k in spent])
        self._pruned_at = time.monotonic()
