"""Runs join tasks, and commits each part of the result with its cursor."""

import contextlib
import functools

from dynsim.core.queries import SearchQuery, stored_query
from dynsim.kafka.errors import OffsetGone
from dynsim.kafka.records import Partition, offset_of, partition_of
from dynsim.service.roles.joiner.rounds import JoinRounds, RankedRounds
from dynsim.service.roles.joiner.snapshots import read_block
from dynsim.service.roles.joiner.task_queue import TaskQueue, Work
from dynsim.service.runtime.containment import contained
from dynsim.service.runtime.loop import Loop, Revoked, Role
from dynsim.service.runtime.trials import Trials
from dynsim.service.settings import LEAST_BLOCK_BYTES
from dynsim.service.state import wire
from dynsim.service.state.journal import JoinerEntry, Journal, joiner_key

_BYTES_PER_PAIR = 64  # at the peak of making a part
_FEWEST_PAIRS_PER_PART = 1000
_SECONDS_BETWEEN_PROGRESS = 1


class _Abandoned(Exception):
    """The query has ended, or the task has moved to another worker."""


class Joiner(Role):
    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        app = loop.context.settings.app
        self._topics = app.topics
        self._journal = Journal(app, loop.context.admin, loop.context.clock)
        self._snapshots = app.reader(wait_ms=5)
        self._tasks, self._trials = TaskQueue(), Trials(loop)
        self._inherited_to: dict[Partition, int] = {}  # where the tasks ended when each came

    def adopt(self, partition: Partition) -> None:
        self._journal.catch_up(self._loop.check)
        entry = self._journal.get(joiner_key(partition.number), JoinerEntry) or JoinerEntry(0, 0)
        self._tasks.adopt(partition, entry)
        span = self._context.admin.span(partition)
        self._inherited_to[partition] = span.stop
        self._trials.expect_notes()
        # Tasks outlive any deadline, so those that retention took are of no use.
        self._loop.reader.start(partition, max(entry.offset, span.start))

    def release(self, partition: Partition) -> None:
        self._loop.reader.stop(partition)
        self._tasks.release(partition)

    def turn(self) -> None:
        for message in self._loop.reader.read(1000, 0 if self._runnable() else 0.05):
            task = wire.Task.decode(message.value())
            self._tasks.add(partition_of(message), offset_of(message), task)
        self._journal.poll()
        ended = list(filter(self._journal.has_ended, self._tasks.queries()))
        if entries := self._tasks.drop(ended):
            self._commit(entries, None)
        for work in self._runnable():
            self._advance(work)

    def close(self) -> None:
        self._trials.close()
        self._journal.close()
        self._snapshots.close()

    def _runnable(self) -> list[Work]:
        """Rows that the coordinator cannot publish yet would only fill its memory."""
        return [w for w in self._tasks.running() if not self._journal.is_backed_up(w.task.query)]

    def _advance(self, work: Work) -> None:
        reply = wire.ReplyRecord(work.task.query, work.task.step, work.task.number)
        # Until its stored cursor moves, it may yet come to whatever killed the last joiner.
        inherited = work.offset < self._inherited_to[work.partition] and not work.has_moved
        with contained(reply.fail, "a joiner", "lower --block-bytes, or give it more memory"):
            try:
                self._trials.admit(work.task.query, work.partition.number, inherited=inherited)
                self._join_a_part(work, reply)
            except _Abandoned:
                self._trials.end()
                return
            except OffsetGone:
                reply.fail("its snapshot was deleted before it could be joined", "service")
        self._trials.end()
        now = self._context.clock.monotonic()
        is_due = reply.progress and now - work.replied_at > _SECONDS_BETWEEN_PROGRESS
        if reply.last or reply.pairs or is_due:
            work.replied_at = now
            entry = self._tasks.note(work, finished=reply.last)
            self._loop.at_step("last-part" if reply.last else "part")
            if work.task.query in entry.ahead:
                self._loop.at_step("part-ahead")
            self._commit({work.partition: entry}, reply)
            work.has_moved = work.cursor != work.first_cursor

    def _join_a_part(self, work: Work, reply: wire.ReplyRecord) -> None:
        settings = self._context.settings
        if work.join is None:
            work.join, work.replied_at = self._open(work), self._context.clock.monotonic()
        block_bytes = settings.queries.block_bytes or LEAST_BLOCK_BYTES
        fitting = max(block_bytes // _BYTES_PER_PAIR, _FEWEST_PAIRS_PER_PART)
        pairs = work.join.next_part(min(fitting, settings.batches.join_pairs))
        work.cursor = work.join.cursor
        reply.pairs = wire.PackedPairs.of(pairs.without_unused_names()) if len(pairs) else None
        reply.last = work.join.finished
        reply.progress = 0 if work.task.others is None else work.join.progress

    def _open(self, work: Work) -> JoinRounds | RankedRounds:
        task, query = work.task, stored_query(work.task.search)
        assert isinstance(query, SearchQuery)
        search = query.search()._replace(method=task.method)
        blocks = [task.right] if task.right else task.others or []
        is_ranked = search.ranks_in_the_join and len(blocks) > 1
        rounds = JoinRounds(
            search,
            self._read_block(work, task.left),
            [functools.partial(self._read_block, work, block) for block in blocks],
            self._context.settings.queries.threads,
            within_left=not task.right,
            cursor=0 if is_ranked else work.cursor,
        )
        return RankedRounds(search, rounds, work.cursor) if is_ranked else rounds

    def _read_block(self, work: Work, spans: list[wire.Span]) -> bytes:
        def check() -> None:
            self._loop.check()
            self._journal.poll()
            if self._journal.has_ended(work.task.query) or not self._loop.holds(work.partition):
                raise _Abandoned

        block = read_block(self._snapshots, self._topics.snapshots, spans, check)
        self._context.metrics.snapshot_bytes_read.inc(len(block))
        return block

    def _commit(
        self, entries: dict[Partition, JoinerEntry], reply: wire.ReplyRecord | None
    ) -> None:
        records = list(wire.reply_records(self._topics.results, reply)) if reply else []
        records += [self._journal.record(joiner_key(p.number), e) for p, e in entries.items()]
        # The next turn drops a partition that has moved, and the others' joins go on.
        with contextlib.suppress(Revoked):
            self._loop.commit(records, {p: entry.offset for p, entry in entries.items()})
