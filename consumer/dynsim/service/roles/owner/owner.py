"""Runs this worker's shards: feeds them their updates, and commits what they write."""

import itertools
import logging

from dynsim.core.input import times
from dynsim.kafka.records import Partition, Record, offset_of
from dynsim.service.roles.owner.arriving_shards import ArrivingShards
from dynsim.service.roles.owner.gauges import ShardGauges
from dynsim.service.roles.owner.local_copy import LocalCopy
from dynsim.service.roles.owner.shard import Outbox, Shard
from dynsim.service.runtime.loop import Loop
from dynsim.service.runtime.trials import Trials
from dynsim.service.state.changelog import HEADER_KEY, Entry, Loader
from dynsim.service.state.store import Store

log = logging.getLogger(__name__)

_SECONDS_FOR_WAITING_QUERIES = 1  # after a restore, before it is written to the disk
_MARKER_SPREAD_SECONDS = 0.003
_SECONDS_FOR_SHARDS_TO_ARRIVE = 60
_UNUSED_KEY = b"scrub"


class Owner:
    def __init__(self, loop: Loop, store: Store) -> None:
        self._loop, self._context, self._store = loop, loop.context, store
        self._topics = loop.context.settings.app.topics
        self._clock, self._sizes = loop.context.clock, loop.context.settings.batches
        self._copy = LocalCopy(store)
        self._arriving = ArrivingShards(loop, self._copy, self._start)
        self._shards: dict[int, Shard] = {}
        self._snapshot_ends: dict[Partition, int] = {}
        self._trials = Trials(loop)
        self._inherited_to: dict[int, int] = {}  # by shard: where its updates ended when it came
        self._gauges = ShardGauges(loop.context.metrics, self._clock)

    def adopt(self, partition: Partition) -> None:
        self._inherited_to[partition.number] = self._context.admin.end_offset(partition)
        self._trials.expect_notes()
        self._arriving.add(partition)

    def release(self, partition: Partition) -> None:
        self._arriving.remove(partition)
        self._loop.reader.stop(partition)
        self._shards.pop(partition.number, None)
        self._context.metrics.forget_shard(partition.number)
        log.info("shard %d: moved to another worker", partition.number)

    def turn(self) -> None:
        started = self._clock.monotonic()
        if not self._any_busy():
            self._read()
        self._advance(self._clock.now() - self._context.settings.checkpoint_interval_ms)
        if self._arriving.busy:  # they get as much time as the running shards took
            self._arriving.work_for(self._clock.monotonic() - started)
        elif self._clock.monotonic() - self._arriving.restored_at > _SECONDS_FOR_WAITING_QUERIES:
            self._copy.catch_up_a_little()
        self._gauges.update(self._shards.values())
        if self._scrub_is_due():
            self._scrub()
            self._prompt_compaction()

    def idle(self) -> None:
        self._arriving.work_ahead()
        if not self._arriving.busy:
            self._copy.catch_up_a_little()
        if self._scrub_is_due():
            self._scrub()

    def finish(self) -> None:
        while self._advance(times.MAX_TIME):
            continue
        self._copy.catch_up()

    def close(self) -> None:
        self._trials.close()
        self._arriving.close()
        for number in self._shards:
            self._context.metrics.forget_shard(number)
        self._shards.clear()

    def _start(self, partition: Partition, restored: Loader) -> None:
        number = partition.number

        def admit(query: int, offset: int) -> None:
            self._trials.admit(query, number, inherited=offset < self._inherited_to[number])

        shard = Shard(
            number, restored, self._topics, self._snapshots_end, self._clock, self._sizes, admit
        )
        self._loop.reader.start(
            partition, self._context.manifest.resume_at(partition, shard.position, 0)
        )
        self._shards[shard.number] = shard

    def _any_busy(self) -> bool:
        return any(shard.busy for shard in self._shards.values())

    def _read(self) -> None:
        reader = self._loop.reader
        messages = reader.read(self._sizes.owner_records, 0 if self._arriving.busy else 0.05)
        if messages and messages[-1].key():
            # The other shards' markers are moments behind, and can then share a transaction.
            self._clock.sleep(_MARKER_SPREAD_SECONDS)
            messages += reader.read(self._sizes.owner_records, 0)
        for message in messages:
            backlog = self._shards[message.partition() or 0].backlog
            backlog.append((offset_of(message), message.key(), message.value()))
        for partition, position in reader.positions.items():
            self._shards[partition.number].read_to = position

    def _snapshots_end(self, shard: int) -> int:
        if not self._snapshot_ends:
            partitions = (Partition(self._topics.snapshots, number) for number in self._shards)
            self._snapshot_ends = self._context.admin.end_offsets(partitions)
        return self._snapshot_ends[Partition(self._topics.snapshots, shard)]

    def _advance(self, checkpoint_before: int) -> bool:
        """Returns whether there was anything to commit."""
        outbox, self._snapshot_ends = Outbox(self._sizes.owner_transaction_bytes), {}
        for shard in self._shards.values():
            shard.advance(outbox, checkpoint_before)
        self._trials.end()
        self._context.metrics.events.labels("applied").inc(outbox.events_applied)
        self._loop.commit_what_is_held(
            [Partition(self._topics.updates, number) for number in outbox.by_shard],
            lambda held: self._commit({each.number: outbox.by_shard[each.number] for each in held}),
        )
        return bool(outbox.by_shard)

    def _commit(self, shards: dict[int, list[Record]]) -> None:
        changelog = self._topics.changelog
        entries: dict[int, list[Entry]] = {
            number: [(each.key or b"", each.value) for each in records if each.topic == changelog]
            for number, records in shards.items()
        }
        saves_users = any(key != HEADER_KEY for each in entries.values() for key, _ in each)
        self._loop.at_step("checkpoint" if saves_users else "answer")
        if saves_users and any(self._shards[number].unsaved_since for number in entries):
            self._loop.at_step("half-checkpoint")
        offsets = {
            Partition(self._topics.updates, n): self._shards[n].header.position for n in entries
        }
        records = list(itertools.chain.from_iterable(shards.values()))
        ends = self._loop.commit(records, offsets, changelog)
        for number in (number for number, each in entries.items() if each):
            # The next offset holds our control record, or a fenced writer's record. Passing it
            # spares a restart from reading the changelog at all.
            end = ends.get(Partition(changelog, number))
            self._copy.write(number, entries[number], None if end is None else end + 1)
            self._loop.at_step("stored")

    def _scrub_is_due(self) -> bool:
        """A worker that has just started keeps its copies, as their shards may yet come back."""
        interval = self._context.settings.scrub_interval_ms / 1000
        age = self._clock.monotonic() - self._store.opened_at
        since_last = abs(self._clock.now() / 1000 - self._store.scrubbed_at)
        waited = age > min(interval, _SECONDS_FOR_SHARDS_TO_ARRIVE)
        return waited and since_last > interval and self._loop.ready and not self._arriving.busy

    def _scrub(self) -> None:
        """Takes erased users off the disk. The copy of a shard that has left would keep them."""
        for number in set(range(self._context.manifest.shards)) - self._shards.keys():
            self._copy.drop(number)
        self._copy.catch_up()
        self._store.scrub()

    def _prompt_compaction(self) -> None:
        """Kafka compacts only closed segments, and closes one only when it gets a write."""
        for shard in self._shards.values():
            shard.ask_for_checkpoint()
        if (first := self._shards.get(0)) is not None:
            offsets = {Partition(self._topics.updates, 0): first.header.position}
            self._loop.commit([Record(self._topics.journal, 0, _UNUSED_KEY, None)], offsets)
