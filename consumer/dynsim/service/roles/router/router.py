"""Decodes and hashes events, and sends each to its user's shard."""

import logging

from dynsim.core.config import SketchConfig
from dynsim.core.events import Event, EventBatch, pack
from dynsim.formats.messages import MessageDecoder
from dynsim.kafka.records import PART_BYTES, Message, Partition, Record, offset_of, partition_of
from dynsim.service.runtime.dead_letters import BadShareGuard, dead_letter
from dynsim.service.runtime.loop import Loop, Role
from dynsim.service.runtime.upgrade import UnfinishedUpgrade, Upgrade
from dynsim.service.state import wire
from dynsim.service.state.journal import Journal, RouterEntry, router_key

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_WARNINGS = 60
_SECONDS_PER_TRANSACTION = 0.3
_SECONDS_WHEN_BEHIND = 1.0  # a query waits for the backlog anyway, and each commit is a pause
_PAUSE_THAT_COMMITS = 0.01
_SECONDS_BETWEEN_LOOKS = 0.1


class UpdateBatches:
    """Packed events for each shard, in records that Kafka will take."""

    def __init__(self, topic: str, config: SketchConfig, shards: int) -> None:
        self._topic, self._config = topic, config
        self._batches: list[list[bytearray]] = [[] for _ in range(shards)]
        self.size = self.events = self.clock = 0

    def add(self, batch: EventBatch) -> None:
        """Its batches must be all in order, or none."""
        with_names = self._config.keep_items
        parts = pack(batch, self._config.seed, len(self._batches), with_names=with_names)
        if max(map(len, parts)) > PART_BYTES:
            self.add(batch.part(0, len(batch) // 2))
            self.add(batch.part(len(batch) // 2, len(batch)))
            return
        version = bytes([wire.ORDERED_UPDATES_FORMAT if batch.in_order else self._config.format])
        for batches, part in zip(self._batches, parts, strict=True):
            if batches and len(batches[-1]) + len(part) <= PART_BYTES:
                batches[-1] += part
            elif part:
                batches.append(bytearray(version + part))
        self.size += sum(map(len, parts))
        self.events += len(batch)

    def note_times(self, batch: EventBatch) -> None:
        if batch.times is not None:
            self.clock = int(batch.times.max(initial=self.clock))

    def records(self) -> list[Record]:
        return [
            Record(self._topic, shard, None, bytes(batch))
            for shard, batches in enumerate(self._batches)
            for batch in batches
        ]


class Router(Role):
    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        settings = loop.context.settings
        self._topics, events = settings.app.topics, settings.events
        margin = events.future_margin_ms if settings.sketch.needs_times else None
        self._decoder = MessageDecoder(
            events.mapping,
            margin,
            events.schemas,
            loop.context.clock,
            min_count=settings.sketch.min_count,
        )
        self._guard = BadShareGuard(events.max_bad_share)
        self._journal = Journal(settings.app, loop.context.admin, loop.context.clock)
        self._committed: dict[Partition, int | None] = {}
        self._event_time = 0
        self._quiet_until = 0.0
        self._is_change_stream = self._decoder.in_order
        self._upgrade = Upgrade(settings.app, loop.context.admin, loop.check, loop.context.clock)
        self._unwritten: list[Record] = []

    def adopt(self, partition: Partition) -> None:
        manifest = self._context.manifest
        self._journal.catch_up(self._loop.check)
        self._event_time = max(self._event_time, self._journal.event_time())
        recorded = self._committed[partition] = self._journal.routed_to(
            manifest.partition_id(partition)
        )
        earliest = self._context.admin.start_offsets([partition])[partition]
        self._loop.reader.start(partition, manifest.resume_at(partition, recorded, earliest))

    def release(self, partition: Partition) -> None:
        self._loop.reader.stop(partition)
        self._committed.pop(partition, None)

    def turn(self) -> None:
        self._journal.poll()
        if self._is_change_stream and not self._knows_whether_to_order():
            self._context.clock.sleep(_SECONDS_BETWEEN_LOOKS)
            return
        manifest, sizes = self._context.manifest, self._context.settings.batches
        clock = self._context.clock
        updates = UpdateBatches(
            self._topics.updates, self._context.settings.sketch, manifest.shards
        )
        dead_letters: list[Record] = []
        messages = self._loop.reader.read(sizes.router_messages, 0.05)
        started = clock.monotonic()
        while messages:
            self._route(messages, updates, dead_letters)
            behind = len(messages) == sizes.router_messages
            seconds = _SECONDS_WHEN_BEHIND if behind else _SECONDS_PER_TRANSACTION
            full = updates.size > sizes.router_transaction_bytes
            if full or clock.monotonic() - started > seconds:
                break
            messages = self._loop.reader.read(sizes.router_messages, _PAUSE_THAT_COMMITS)
        self._commit(updates, dead_letters)

    def close(self) -> None:
        self._journal.close()

    def _knows_whether_to_order(self) -> bool:
        """A worker of format 1 cannot read ordered updates. While one runs, times decide."""
        try:
            if not self._upgrade.reach(wire.ORDERED_UPDATES_FORMAT, self._unwritten):
                return False
        except UnfinishedUpgrade:
            if self._decoder.in_order:
                log.warning(
                    "until every worker runs this release, changes count in the order of their "
                    "times, so a row that is deleted and inserted again may be lost"
                )
            self._decoder.in_order = False
        else:
            if not self._decoder.in_order:
                log.info("changes now count in the order that they come")
            self._decoder.in_order = True
        return True

    def _route(self, messages: list[Message], updates: UpdateBatches, dead: list[Record]) -> None:
        start, may_be_erased = 0, self._is_behind_an_erasure()
        for batch, rejected, count in self._decoder.decode(messages):
            self._guard.note(count, rejected)
            updates.note_times(batch)
            if may_be_erased and self._context.erased.names_any(batch.users):
                bad = {id(message) for message, _ in rejected}
                good = (each for each in messages[start : start + count] if id(each) not in bad)
                kept = [event for each in good for event in self._not_erased(each)]
                batch = EventBatch.of(kept, in_order=batch.in_order)
            updates.add(batch)
            start += count
            for message, reason in rejected:
                dead.append(dead_letter(self._topics.dead_letters, message, reason))
                updates.size += len(dead[-1].value or b"")

    def _is_behind_an_erasure(self) -> bool:
        ids = self._context.manifest.topic_ids
        return any(
            (offset or 0) < self._context.erased.last_end(ids[partition.topic], partition.number)
            for partition, offset in self._committed.items()
        )

    def _not_erased(self, message: Message) -> list[Event]:
        topic, number = partition_of(message)
        where = self._context.manifest.topic_ids[topic], number, offset_of(message)
        events = self._decoder.events(message)
        return [event for event in events if not self._context.erased.covers(event.user, *where)]

    def _commit(self, updates: UpdateBatches, dead_letters: list[Record]) -> None:
        positions = self._loop.reader.positions
        moved = {p: offset for p, offset in positions.items() if offset != self._committed[p]}
        if not moved:
            return
        # The client would read on in a re-created topic without a word.
        self._context.unchanged_topics({partition.topic for partition in moved})
        self._event_time = max(self._event_time, updates.clock)
        id_of = self._context.manifest.partition_id
        entries = [
            self._journal.record(
                router_key(id_of(partition)), RouterEntry(offset, self._event_time)
            )
            for partition, offset in moved.items()
        ]
        records = updates.records() + dead_letters
        if records:
            self._loop.at_step("routed")
        self._loop.commit(self._unwritten + records + entries, moved)
        self._unwritten = []
        self._committed |= moved
        if dead_letters and self._context.clock.monotonic() > self._quiet_until:
            self._quiet_until = self._context.clock.monotonic() + _SECONDS_BETWEEN_WARNINGS
            reason = next(iter(dead_letters[0].headers or ()))[1].decode(errors="replace")
            log.warning("messages are going to %s, such as: %s", self._topics.dead_letters, reason)
        self._context.metrics.events.labels("routed").inc(updates.events)
        self._context.metrics.events.labels("rejected").inc(len(dead_letters))
