"""Runs join tasks, and commits each part of the result with its cursor."""

from dynsim.core.join import Join
from dynsim.core.queries import SearchQuery, stored_query
from dynsim.errors import InputError
from dynsim.kafka.errors import OffsetGone
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition, offset_of, partition_of
from dynsim.service.roles.task_queue import TaskQueue, Work
from dynsim.service.runtime.loop import Loop, Role
from dynsim.service.state import wire
from dynsim.service.state.journal import JoinerEntry, Journal, joiner_key

_BYTES_PER_PAIR = 64  # at the peak of making a part
_FEWEST_PAIRS_PER_PART = 1000


class _Abandoned(Exception):
    """The query has ended, or the task has moved to another worker."""


class Joiner(Role):
    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        app = loop.context.settings.app
        self._topics = app.topics
        self._journal = Journal(app, loop.context.admin, loop.context.clock)
        self._snapshots = Reader(app.connection, app.topics.group("reader"))
        self._tasks = TaskQueue()

    def adopt(self, partition: Partition) -> None:
        self._journal.catch_up(self._loop.check)
        entry = self._journal.get(joiner_key(partition.number), JoinerEntry) or JoinerEntry(0, 0)
        self._tasks.adopt(partition, entry)
        # Tasks outlive any deadline, so those that retention took are of no use.
        earliest = self._context.admin.start_offsets([partition])[partition]
        self._loop.reader.start(partition, max(entry.offset, earliest))

    def release(self, partition: Partition) -> None:
        self._loop.reader.stop(partition)
        self._tasks.release(partition)

    def turn(self) -> None:
        for message in self._loop.reader.read(1000, 0 if self._tasks.running() else 0.05):
            task = wire.Task.decode(message.value())
            self._tasks.add(partition_of(message), offset_of(message), task)
        self._journal.poll()
        ended = list(filter(self._journal.has_ended, self._tasks.queries()))
        if entries := self._tasks.drop(ended):
            self._commit(entries, None)
        for work in self._tasks.running():
            self._advance(work)

    def finish(self) -> None:
        """Each part was committed with its cursor."""

    def close(self) -> None:
        self._journal.close()
        self._snapshots.close()

    def _advance(self, work: Work) -> None:
        reply = wire.ReplyRecord(work.task.query, work.task.step, work.task.number)
        try:
            self._join_a_part(work, reply)
        except _Abandoned:
            return
        except InputError as error:
            reply.error, reply.error_kind = str(error), "query"
        except MemoryError:
            reply.error = "a joiner ran out of memory; lower --block-bytes"
        except OffsetGone:
            reply.error = "its snapshot was deleted before it could be joined"
        if reply.last or reply.pairs:
            entry = self._tasks.note(work, finished=reply.last)
            self._loop.at_step("last-part" if reply.last else "part")
            if work.task.query in entry.ahead:
                self._loop.at_step("part-ahead")
            self._commit({work.partition: entry}, reply)

    def _join_a_part(self, work: Work, reply: wire.ReplyRecord) -> None:
        task = work.task
        settings = self._context.settings
        if work.join is None:
            query = stored_query(task.search)
            assert isinstance(query, SearchQuery)
            left = self._read_block(work, task.left)
            right = self._read_block(work, task.right) if task.right else None
            search = query.search()._replace(method=task.method)
            work.join = Join(search, left, right, settings.queries.threads)
            work.join.cursor = work.cursor
        fitting = max(settings.queries.block_bytes // _BYTES_PER_PAIR, _FEWEST_PAIRS_PER_PART)
        pairs = work.join.next_part(min(fitting, settings.batches.join_pairs))
        work.cursor = work.join.cursor
        reply.pairs = wire.PackedPairs.of(pairs.without_unused_names()) if len(pairs) else None
        reply.last = work.join.finished

    def _read_block(self, work: Work, spans: list[wire.Span]) -> bytes:
        reader = self._snapshots
        keys = [wire.chunk_key(s.attempt, index) for s in spans for index in range(s.first, s.end)]
        last_keys = {wire.chunk_key(span.attempt, span.end - 1) for span in spans}
        chunks: dict[bytes, bytes] = dict.fromkeys(keys, b"")
        for span in spans:
            reader.start(Partition(self._topics.snapshots, span.shard), span.start + span.first)
        try:
            while reader.positions:
                self._loop.check()
                self._journal.poll()
                if self._journal.has_ended(work.task.query) or not self._loop.holds(work.partition):
                    raise _Abandoned
                for message in reader.read(64, 0.05):
                    if (key := message.key()) in chunks:
                        chunks[key] = message.value() or b""
                    if key in last_keys:
                        reader.stop(partition_of(message))
        finally:
            for partition in list(reader.positions):
                reader.stop(partition)
        return b"".join(chunks.values())

    def _commit(
        self, entries: dict[Partition, JoinerEntry], reply: wire.ReplyRecord | None
    ) -> None:
        records = list(wire.reply_records(self._topics.results, reply)) if reply else []
        records += [self._journal.record(joiner_key(p.number), e) for p, e in entries.items()]
        self._loop.commit(
            records, {partition: entry.offset for partition, entry in entries.items()}
        )
