"""One shard: it applies its updates in order, answers markers, and checkpoints. It does no I/O.

Its table is a function of its updates alone. While it is writing a snapshot or a checkpoint, which
may take several transactions, it applies nothing.
"""

import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from dynsim.core.input.times import Clock
from dynsim.kafka.records import Record
from dynsim.service.runtime.containment import contained
from dynsim.service.settings import BatchSizes
from dynsim.service.state import wire
from dynsim.service.state.changelog import HEADER_KEY, Loader, entries_of
from dynsim.service.topics import Topics

_RECORD_OVERHEAD = 200  # a small record costs time as this many bytes would

T = TypeVar("T")
# Each list that a job yields goes into one transaction.
Job = Iterator[list[Record]]


@dataclass
class Outbox:
    """The next transaction of all the shards that one worker owns."""

    capacity: int
    by_shard: dict[int, list[Record]] = field(default_factory=dict)
    size: int = 0
    events_applied: int = 0

    @property
    def full(self) -> bool:
        return self.size >= self.capacity

    def add(self, shard: int, records: list[Record]) -> None:
        self.by_shard.setdefault(shard, []).extend(records)
        self.size += sum(len(record.value or b"") + _RECORD_OVERHEAD for record in records)


class _Published(NamedTuple):
    snapshot: wire.Snapshot
    event_time: int
    made_at: int


class Shard:
    """`snapshots_end` returns an offset that this shard's next snapshot will not lie before.

    `admit` hears a query and its marker's offset before any work on it, and may raise to fail it.
    """

    def __init__(
        self,
        number: int,
        restored: Loader,
        topics: Topics,
        snapshots_end: Callable[[int], int],
        clock: Clock,
        sizes: BatchSizes,
        admit: Callable[[int, int], None] = lambda query, offset: None,
    ) -> None:
        self.number, self.table, self.header = number, restored.table, restored.header
        self._chunk_counts = restored.chunk_counts
        self._topics, self._snapshots_end = topics, snapshots_end
        self._clock, self._sizes, self._admit = clock, sizes, admit
        self.backlog: deque[tuple[int, bytes | None, bytes | None]] = deque()
        self.read_to = self.position = self.header.position
        self.unsaved_since: int | None = None
        self._job: Job | None = None
        self._snapshot: _Published | None = None  # until the next update

    @property
    def busy(self) -> bool:
        return bool(self._job or self.backlog)

    def advance(self, outbox: Outbox, checkpoint_before: int) -> None:
        """Works until it is idle or the outbox is full. Changes older than the time are saved."""
        while not outbox.full:
            if self._job:
                if (records := next(self._job, None)) is None:
                    self._job = None
                else:
                    outbox.add(self.number, records)
            elif self.table.counts().changed >= self._sizes.changed_users:
                self._job = self._checkpoint()
            elif self.backlog:
                self._apply(*self.backlog.popleft(), outbox)
            elif self.position < self.read_to:
                self._move_to(self.read_to)
            elif self.unsaved_since is not None and self.unsaved_since <= checkpoint_before:
                self._job = self._checkpoint()
            else:
                return

    def ask_for_checkpoint(self) -> None:
        self.unsaved_since = self.unsaved_since or self._clock.now()

    def _move_to(self, position: int) -> None:
        self.position = position
        self.ask_for_checkpoint()

    def _apply(self, offset: int, key: bytes | None, value: bytes | None, outbox: Outbox) -> None:
        self._move_to(offset + 1)
        if key != wire.MARKER_KEY:
            packed = wire.body_of(value, wire.NEWEST_FORMAT)
            self._snapshot = None
            outbox.events_applied += self.table.apply_packed(packed, offset)
            return
        marker = wire.Marker.decode(value)
        reply = None
        if offset >= self.header.answered and self._clock.now() < marker.deadline:
            reply = wire.ReplyRecord(marker.query, marker.step, self.number)
            self._attempt(reply, lambda: self._serve(marker, reply))
        else:
            self.table.settle(marker.now)
        if erased := marker.request.erased_users:
            self._snapshot = None
            self.table.erase_at(erased, offset)
        if reply:
            self._job = self._answer(marker, reply)

    def _attempt(self, reply: wire.ReplyRecord, work: Callable[[], T]) -> T | None:
        """If the work fails, the reply says why."""
        with contained(reply.fail, f"the owner of shard {self.number}"):
            self._admit(reply.query, self.position - 1)
            return work()
        return None

    def _serve(self, marker: wire.Marker, record: wire.ReplyRecord) -> None:
        self.table.settle(marker.now)
        if isinstance(marker.request, wire.TakeSurveyedSnapshot):
            record.survey = self.table.survey()
        if not isinstance(marker.request, wire.TakeSnapshot):
            reply = marker.request.serve(self.table, self._sizes.reply_bytes)
            record.by_user, record.data = reply.by_user, reply.data
            record.pairs = wire.PackedPairs.of(reply.pairs) if reply.pairs else None

    def _answer(self, marker: wire.Marker, reply: wire.ReplyRecord) -> Job:
        reply.users = self.table.user_count()
        tombstones: list[Record] = []
        if isinstance(marker.request, wire.TakeSnapshot) and not reply.error:
            recent = self._recent_snapshot(marker)
            reply.snapshot = recent or (yield from self._publish(marker, reply))
        elif marker.request.erased_users:
            # Once the position passes this marker it is never read again, so the reply must be in
            # the same transaction.
            tombstones = yield from self._save_changes()
        self.header.answered = self.position

        def encode() -> list[Record]:
            return list(wire.reply_records(self._topics.results, reply))

        yield [*tombstones, *(self._attempt(reply, encode) or encode()), self._header_record()]

    def _recent_snapshot(self, marker: wire.Marker) -> wire.Snapshot | None:
        """Snapshots are kept for two time-outs, so one that is younger than this will last."""
        last, now = self._snapshot, self._clock.now()
        usable = (
            last and last.event_time == marker.now and now - last.made_at < marker.deadline - now
        )
        return last.snapshot if last and usable else None

    def _publish(
        self, marker: wire.Marker, reply: wire.ReplyRecord
    ) -> Generator[list[Record], None, wire.Snapshot | None]:
        started = self._clock.now()
        snapshot = wire.Snapshot(uuid.uuid4().bytes, self._snapshots_end(self.number), [], [])
        chunks = self.table.samples(self._sizes.owner_record_bytes)
        while taken := self._attempt(reply, lambda: next(chunks, None)):
            (chunk, users), key = taken, wire.chunk_key(snapshot.attempt, len(snapshot.chunk_bytes))
            snapshot.chunk_bytes.append(len(chunk))
            snapshot.chunk_users.append(users)
            yield [Record(self._topics.snapshots, self.number, key, chunk)]
        if reply.error:
            return None
        self._snapshot = _Published(snapshot, marker.now, started)
        return snapshot

    def _checkpoint(self) -> Job:
        tombstones = yield from self._save_changes()
        yield [*tombstones, self._header_record()]

    def _save_changes(self) -> Generator[list[Record], None, list[Record]]:
        """Returns the last records of a checkpoint, which must go with the header."""
        # Each state carries its position, so after a crash half way, the replay skips those users.
        for exported in self.table.export_changed(self.position, self._sizes.owner_record_bytes):
            yield [*self._changelog_records(exported), self._header_record()]
        # A tombstone cannot carry one, so all go last, with the position that they belong to. Under
        # an activity policy there may be millions, but there a replay ends in deletion anyway.
        tombstones: list[Record] = []
        for exported in self.table.export_deleted(self._sizes.owner_record_bytes):
            tombstones += self._changelog_records(exported)
            if self.table.config.min_count:
                yield [*tombstones, self._header_record()]
                tombstones = []
        self.header.position, self.unsaved_since = self.position, None
        return tombstones

    def _changelog_records(self, exported: bytes) -> list[Record]:
        topic, number = self._topics.changelog, self.number
        return [Record(topic, number, *entry) for entry in entries_of(exported, self._chunk_counts)]

    def _header_record(self) -> Record:
        self.header.stored_users = self.table.counts().stored
        return Record(self._topics.changelog, self.number, HEADER_KEY, wire.encode(self.header))
