"""Runs a query across shards: its steps become markers and tasks. It does no I/O.

A step that asks the shards is one round of markers. A join is two rounds: markers for a snapshot,
and then tasks. A new coordinator replays the replies, and skips as many rounds and rows as the
query's entry says were sent.
"""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

from dynsim.core.config import SketchConfig
from dynsim.core.events import shard_of
from dynsim.core.planner import Survey, choose_method
from dynsim.core.planning import plan_search
from dynsim.core.queries import stored_query
from dynsim.core.queries.protocol import Ask, JoinSamples, Reply, Request, Rows, Run
from dynsim.core.search import Method, Search
from dynsim.errors import InputError
from dynsim.formats.answers import DoneMessage
from dynsim.service.roles.blocks import cut_blocks
from dynsim.service.state.journal import QueryEntry
from dynsim.service.state.wire import (
    Marker,
    ReplyRecord,
    Snapshot,
    TakeSnapshot,
    TakeSurveyedSnapshot,
    Task,
)

Outgoing = tuple[int, Marker | Task]  # with the partition that it goes to
ErrorKind = Literal["query", "service"]

_MOST_BLOCKS = 700  # a quarter of a million tasks, which go out in one transaction


class QueryRun:
    """`room` is the most bytes of sketches that the query may fetch."""

    def __init__(self, entry: QueryEntry, config: SketchConfig, shards: int, room: int) -> None:
        self.entry, self._shards = entry, shards
        self.query = stored_query(entry.query)
        self._run = Run(self.query, config, room)
        self._round = 1
        self._awaited = set(range(shards))
        self._snapshots: dict[int, Snapshot] = {}
        self._surveys: list[Survey] = []
        self._may_survey = True
        self._tasks: list[Outgoing] | None = None  # of this round, if it is a join's second
        self._ready: deque[tuple[Rows, int]] = deque()  # each part, and its bytes
        self.bytes_held = 0
        self._to_skip = entry.published
        self._failure: tuple[str, ErrorKind] | None = None

    @property
    def format_needed(self) -> int:
        """Every worker must read this format before the next requests go out."""
        step = self._run.step
        for_step = step.format_needed if isinstance(step, Ask) else 1
        return max(
            self.query.format_needed, for_step, TakeSurveyedSnapshot.FORMAT * self._surveys_next
        )

    def do_without_survey(self) -> bool:
        """For older workers, who join by bands. False if that would not help."""
        helps, self._may_survey = self._surveys_next, False
        return helps

    @property
    def _surveys_next(self) -> bool:
        step = self._run.step
        is_open = isinstance(step, JoinSamples) and step.search.method == "auto"
        return is_open and self._tasks is None and self._may_survey

    @property
    def has_requests(self) -> bool:
        return self._run.step is not None and self.entry.steps_sent < self._round

    @property
    def erased_user(self) -> str | None:
        """Markers that have gone out erase the user, even if the query then fails."""
        return self.query.erased_user if self.entry.steps_sent else None

    def take_requests(self, event_time: Callable[[], int]) -> list[Outgoing]:
        """What must be sent for the current round, once."""
        assert self.has_requests
        self.entry.steps_sent = self._round
        if self._tasks is not None:
            tasks, self._tasks = self._tasks, []
            return tasks
        step, entry = self._run.step, self.entry
        snapshot: Request = TakeSurveyedSnapshot() if self._surveys_next else TakeSnapshot()
        request = step.request if isinstance(step, Ask) else snapshot
        owner = functools.partial(shard_of, seed=self._run.config.seed, shards=self._shards)
        return [
            (shard, Marker(entry.number, self._round, entry.deadline, event_time(), each))
            for shard, each in enumerate(request.for_shards(self._shards, owner))
        ]

    def accept(self, record: ReplyRecord) -> None:
        if not self._run.step or record.step != self._round or record.source not in self._awaited:
            return
        if record.error:
            self.fail(record.error, record.error_kind)
            return
        if record.last:
            self._awaited.remove(record.source)
        if record.snapshot:
            self._snapshots[record.source] = record.snapshot
        if record.survey:
            self._surveys.append(record.survey)
        with self._failing_on_bad_input():
            pairs = record.pairs.unpack() if record.pairs else None
            self._run.merge(Reply(record.users, record.by_user, pairs))
            if not self._awaited or self._run.outcome.truncated:
                self._next_round()
            self._collect_rows()

    def take_rows(self, limit: int) -> Sequence[Any]:
        """Does a bounded piece of work. It gives nothing only if nothing is ready."""
        taken: Sequence[Any] = ()
        with self._failing_on_bad_input():
            if self._ready:
                rows, size = self._ready[0]
                taken = rows.take(limit)
                if not len(rows):
                    self._ready.popleft()
                    self.bytes_held -= size
        self.entry.published += len(taken)
        return taken

    def done(self) -> DoneMessage | None:
        """The last message, once every row has been taken."""
        if self._run.step or self._ready:
            return None
        outcome = self._run.outcome
        error, error_kind = self._failure or (None, None)
        return DoneMessage(
            query_id=self.entry.query_id,
            status="failed" if error else "truncated" if outcome.truncated else "complete",
            pairs=self.entry.published,
            users=outcome.users,
            error=error,
            error_kind=error_kind,
            unknown_users=list(outcome.unknown_users),
            picked_users=list(outcome.picked_users),
        )

    def fail(self, error: str, kind: ErrorKind) -> None:
        self._failure = error, kind
        self._run.abandon()
        self._ready.clear()
        self.bytes_held = 0

    def waiting_for(self) -> str:
        if self._ready:
            return "its answers to be published"
        if self.entry.steps_sent == 0:
            return "earlier queries to end"
        return f"{len(self._awaited)} {'shards' if self._tasks is None else 'join tasks'}"

    @contextlib.contextmanager
    def _failing_on_bad_input(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.fail(str(error), "query")

    def _next_round(self) -> None:
        self._round += 1
        step, snapshots, self._snapshots = self._run.step, self._snapshots, {}
        if isinstance(step, JoinSamples) and (tasks := self._join_tasks(step, snapshots)):
            self._tasks, self._awaited = tasks, set(range(len(tasks)))
        else:
            self._tasks, self._awaited = None, set(range(self._shards))
            self._run.next_step()

    def _join_tasks(self, step: JoinSamples, snapshots: dict[int, Snapshot]) -> list[Outgoing]:
        blocks = cut_blocks(snapshots, self.entry.block_bytes, plan_search(step.search).bands)
        if len(blocks) > _MOST_BLOCKS:
            raise InputError(
                f"the samples fill {len(blocks):,} blocks, and a join takes at most "
                f"{_MOST_BLOCKS}; raise the workers' --block-bytes"
            )
        sides = [*((block, None) for block in blocks), *itertools.combinations(blocks, 2)]
        query, search, method = self.entry.number, self.entry.query, self._method(step.search)
        return [
            ((query + n) % self._shards, Task(query, n, search, left, right, self._round, method))
            for n, (left, right) in enumerate(sides)
        ]

    def _method(self, search: Search) -> Method:
        surveys, self._surveys = self._surveys, []
        if search.method != "auto":
            return search.method
        return choose_method(search, Survey.of_all(surveys)).method if surveys else "bands"

    def _collect_rows(self) -> None:
        while self._run.rows:
            rows = self._run.rows.popleft()
            skipped = min(self._to_skip, len(rows))
            rows.skip(skipped)
            self._to_skip -= skipped
            if len(rows):
                self._ready.append((rows, size := rows.bytes_held()))
                self.bytes_held += size
