"""Which join tasks run next, and how far each has got. It does no I/O.

A query's tasks run in order, and two queries take turns, so that a long one does not hold up the
rest. A task can therefore finish before an earlier one in its partition.
"""

import itertools
from collections import deque
from dataclasses import dataclass, field

from dynsim.core.join import Join
from dynsim.kafka.records import Partition
from dynsim.service.journal import FINISHED, JoinerEntry
from dynsim.service.wire import Task

_QUERIES_AT_ONCE = 2  # each holds a join in memory


@dataclass
class Work:
    partition: Partition
    offset: int
    task: Task
    cursor: int
    join: Join | None = None
    found: int = 0


@dataclass
class _Progress:
    """Of one partition. Every task before `start` is finished."""

    start: int
    cursors: dict[int, int]  # by offset
    offsets: deque[int] = field(default_factory=deque)  # of the tasks read, from `start` on

    def entry(self) -> JoinerEntry:
        while self.offsets and self.cursors.get(self.offsets[0]) == FINISHED:
            self.start = self.offsets.popleft() + 1
        if self.offsets:
            self.start = self.offsets[0]
        self.cursors = {at: cursor for at, cursor in self.cursors.items() if at >= self.start}
        ahead = self.cursors.copy()
        return JoinerEntry(self.start, ahead.pop(self.start, 0), ahead)


class TaskQueue:
    def __init__(self) -> None:
        self._by_query: dict[int, deque[Work]] = {}
        self._progress: dict[Partition, _Progress] = {}

    def adopt(self, partition: Partition, entry: JoinerEntry) -> None:
        cursors = {entry.offset: entry.cursor} | entry.ahead
        self._progress[partition] = _Progress(entry.offset, cursors)

    def release(self, partition: Partition) -> None:
        self._progress.pop(partition, None)
        self._by_query = {
            query: kept
            for query, works in self._by_query.items()
            if (kept := deque(work for work in works if work.partition != partition))
        }

    def add(self, partition: Partition, offset: int, task: Task) -> None:
        progress = self._progress[partition]
        progress.offsets.append(offset)
        if (cursor := progress.cursors.get(offset, 0)) != FINISHED:
            work = Work(partition, offset, task, cursor)
            self._by_query.setdefault(task.query, deque()).append(work)

    def queries(self) -> list[int]:
        return list(self._by_query)

    def running(self) -> list[Work]:
        """The tasks to take a step of. One stays here until it is finished."""
        return [works[0] for works in itertools.islice(self._by_query.values(), _QUERIES_AT_ONCE)]

    def note(self, work: Work, *, finished: bool) -> JoinerEntry:
        """Takes in a running task's cursor, and returns its partition's entry, to be committed."""
        progress = self._progress[work.partition]
        progress.cursors[work.offset] = FINISHED if finished else work.cursor
        if finished:
            self._by_query[work.task.query].popleft()
            if not self._by_query[work.task.query]:
                del self._by_query[work.task.query]
        return progress.entry()

    def drop(self, queries: list[int]) -> dict[Partition, JoinerEntry]:
        """Passes over these queries' tasks, and returns the entries that this changes."""
        works = [work for query in queries for work in self._by_query.pop(query)]
        for work in works:
            self._progress[work.partition].cursors[work.offset] = FINISHED
        return {p: self._progress[p].entry() for p in {work.partition for work in works}}
