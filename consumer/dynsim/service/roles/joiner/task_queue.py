"""Which join tasks run next, and how far each has got. It does no I/O.

A query's tasks run in order, and two queries take turns, so that a long one does not hold up the
rest. A task can therefore finish before an earlier one in its partition.
"""

import itertools
from collections import deque
from dataclasses import dataclass, field

from dynsim.kafka.records import Partition
from dynsim.service.roles.joiner.rounds import JoinRounds, RankedRounds
from dynsim.service.state.journal import JoinerEntry
from dynsim.service.state.wire import Task

_QUERIES_AT_ONCE = 2  # each holds a join in memory


@dataclass
class Work:
    partition: Partition
    offset: int
    task: Task
    cursor: int
    join: JoinRounds | RankedRounds | None = None
    replied_at: float = 0
    has_moved: bool = False  # its stored cursor, since this worker took it

    def __post_init__(self) -> None:
        self.first_cursor = self.cursor


@dataclass
class _Progress:
    """Of one partition. A position is an offset and a cursor, and all before it is done."""

    unread: tuple[int, int]
    reached: dict[int, tuple[int, int]]  # by query
    unfinished: dict[int, Work] = field(default_factory=dict)  # by offset, ascending

    def entry(self) -> JoinerEntry:
        first = next(iter(self.unfinished.values()), None)
        start = (first.offset, first.cursor) if first else self.unread
        self.reached = {
            query: position for query, position in self.reached.items() if position > start
        }
        return JoinerEntry(*start, self.reached.copy())


class TaskQueue:
    def __init__(self) -> None:
        self._by_query: dict[int, deque[Work]] = {}
        self._progress: dict[Partition, _Progress] = {}

    def adopt(self, partition: Partition, entry: JoinerEntry) -> None:
        self._progress[partition] = _Progress((entry.offset, entry.cursor), entry.ahead.copy())

    def release(self, partition: Partition) -> None:
        self._progress.pop(partition, None)
        self._by_query = {
            query: kept
            for query, works in self._by_query.items()
            if (kept := deque(work for work in works if work.partition != partition))
        }

    def add(self, partition: Partition, offset: int, task: Task) -> None:
        progress = self._progress[partition]
        first, cursor = max((offset, 0), progress.unread, progress.reached.get(task.query, (0, 0)))
        progress.unread = (offset + 1, 0)
        if first == offset:
            progress.unfinished[offset] = work = Work(partition, offset, task, cursor)
            self._by_query.setdefault(task.query, deque()).append(work)

    def queries(self) -> list[int]:
        """Those that it holds anything of."""
        return list(set(self._by_query).union(*(each.reached for each in self._progress.values())))

    def running(self) -> list[Work]:
        """The tasks to take a step of. One stays here until it is finished."""
        return [works[0] for works in itertools.islice(self._by_query.values(), _QUERIES_AT_ONCE)]

    def note(self, work: Work, *, finished: bool) -> JoinerEntry:
        """Takes in a running task's cursor, and returns its partition's entry, to be committed."""
        progress = self._progress[work.partition]
        progress.reached[work.task.query] = (work.offset, work.cursor)
        if finished:
            progress.reached[work.task.query] = (work.offset + 1, 0)
            del progress.unfinished[work.offset]
            self._by_query[work.task.query].popleft()
            if not self._by_query[work.task.query]:
                del self._by_query[work.task.query]
        return progress.entry()

    def drop(self, queries: list[int]) -> dict[Partition, JoinerEntry]:
        """Forgets ended queries, and returns the entries of the partitions that lost tasks."""
        works = [work for query in queries for work in self._by_query.pop(query, ())]
        for work in works:
            del self._progress[work.partition].unfinished[work.offset]
        for progress, query in itertools.product(self._progress.values(), queries):
            progress.reached.pop(query, None)
        return {p: self._progress[p].entry() for p in {work.partition for work in works}}
