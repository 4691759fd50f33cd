"""Runs a query across shards: its steps become markers and tasks. It does no I/O.

A step that asks the shards is one round of markers. A join is two rounds: markers for a snapshot,
and then tasks. A step that changes the live lists is an entry for the watchers, and one that reads
the descriptions is a reply that the coordinator writes itself. A new coordinator replays the
replies, and skips as many rounds and rows as the query's entry says were sent.
"""

import functools
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

from dynsim.core.config import SketchConfig
from dynsim.core.events import shard_of
from dynsim.core.queries import stored_query
from dynsim.core.queries.protocol import (
    Ask,
    Consult,
    JoinSamples,
    KeepLists,
    Reply,
    Request,
    Rows,
    Run,
)
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.search.cost_model import Survey, choose_method
from dynsim.core.search.spec import Method, Search
from dynsim.core.search.top_k import rough_bytes
from dynsim.formats.answers import DoneMessage, RowMessage, messages_of
from dynsim.kafka.admin import TopicInfo
from dynsim.service.roles.coordinator.blocks import pairs_of_blocks, share_out
from dynsim.service.runtime.containment import contained
from dynsim.service.state.items_topic import Ends
from dynsim.service.state.journal import JoinEntry, QueryEntry, WatchEntry
from dynsim.service.state.wire import (
    ErrorKind,
    Marker,
    ReplyRecord,
    Snapshot,
    TakeSnapshot,
    TakeSurveyedSnapshot,
    Task,
)

Outgoing = tuple[int, Marker | Task]  # with the partition that it goes to

_BYTES_THAT_BACK_UP = 16 << 20  # of rows that wait to be published


class QueryRun:
    """`room` is the most bytes of sketches that the query may fetch.

    `accept`, `take_requests` and `take_rows` may raise, so they belong within `contained`.
    """

    def __init__(self, entry: QueryEntry, config: SketchConfig, shards: int, room: int) -> None:
        self.entry, self._shards = entry, shards
        self.query = stored_query(entry.query)
        self._run = Run(self.query, config, room, shards=shards, begin=False)
        self._round = 1
        self._awaited = set(range(shards))
        self._snapshots: dict[int, Snapshot] = {}
        self._surveys: list[Survey] = []
        self._tasks: list[Outgoing] | None = None  # of this round, if it is a join's second
        self._task_count = 0
        self._task_progress: dict[int, float] = {}  # of those that have begun and not ended
        self._ready: deque[tuple[Rows, int]] = deque()  # each part, and its bytes
        self.bytes_held = 0  # in rows, which publishing frees
        self._kept_bytes = self._step_bytes = 0  # of replies: kept to the end, or for this step
        self._to_skip = entry.published
        self._failure: tuple[str, ErrorKind] | None = None
        self.described_to = Ends(None, {})  # it must see the descriptions before these
        self.is_inherited = bool(entry.steps_sent)  # until it gets further than it had before
        with self.contained():
            self._run.begin()

    @property
    def type_name(self) -> str:
        return str(self.query.__struct_config__.tag)

    @property
    def format(self) -> int:
        """That of its entry."""
        return max(self.query.format, JoinEntry.FORMAT * bool(self.entry.join))

    @property
    def format_needed(self) -> int:
        """Every worker must read this format before the next requests go out."""
        step = self._run.step
        for_step = step.format_needed if isinstance(step, Ask) else 1
        return max(self.query.format_needed, for_step, self.format)

    @property
    def starts_a_join(self) -> bool:
        """Until then, `entry.join` and `entry.block_bytes` may be set."""
        is_join = isinstance(self._run.step, JoinSamples)
        return is_join and not self._task_count and not self.entry.join

    @property
    def lists_step(self) -> KeepLists | None:
        return step if isinstance(step := self._run.step, KeepLists) else None

    @property
    def consults(self) -> bool:
        return isinstance(self._run.step, Consult)

    @property
    def has_requests(self) -> bool:
        is_due = self._run.step is not None and self.entry.steps_sent < self._round
        return is_due and not self.is_backed_up

    @property
    def request_kind(self) -> type[Request] | None:
        return type(step.request) if isinstance(step := self._run.step, Ask) else None

    @property
    def needs_replies(self) -> bool:
        return self._run.step is not None

    @property
    def awaits_replies(self) -> bool:
        return self.needs_replies and self.entry.steps_sent >= self._round

    @property
    def bytes_gathered(self) -> int:
        """What it holds that is not yet rows."""
        return self._kept_bytes + self._step_bytes + self._run.bytes_unranked

    @property
    def has_rows(self) -> bool:
        return bool(self._ready)

    @property
    def is_backed_up(self) -> bool:
        return self.bytes_held > _BYTES_THAT_BACK_UP

    @property
    def progress(self) -> float:
        """The share of its join that is done."""
        if self._tasks is None:
            return float(bool(self._task_count))
        ended = self._task_count - len(self._awaited)
        return (ended + sum(self._task_progress.values())) / self._task_count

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
        assert isinstance(step, Ask | JoinSamples)
        request = step.request if isinstance(step, Ask) else self._snapshot_request(step.search)
        owner = functools.partial(shard_of, seed=self._run.config.seed, shards=self._shards)
        return [
            (shard, Marker(entry.number, self._round, entry.deadline, event_time(), each))
            for shard, each in enumerate(request.for_shards(self._shards, owner))
        ]

    def take_reply(self, descriptions: Descriptions) -> ReplyRecord:
        """As `take_requests`, for a step that reads the descriptions."""
        step = self._run.step
        assert isinstance(step, Consult)
        self.entry.steps_sent = self._round
        return ReplyRecord(self.entry.number, self._round, 0, data=step.read(descriptions))

    def take_order(self, topic: TopicInfo | None) -> WatchEntry:
        """As `take_requests`, for a step that changes the live lists."""
        assert self.lists_step is not None
        self.entry.steps_sent = self._round
        search = self.entry.query if self.lists_step.search else None
        topic_id, partitions = (topic.id, topic.partition_count) if topic else (None, 0)
        return WatchEntry(self.entry.number, self._round, search, topic_id, partitions)

    def accept(self, record: ReplyRecord) -> None:
        if not self._run.step or record.step != self._round or record.source not in self._awaited:
            return
        if record.error:
            self.fail(record.error, record.error_kind)
            return
        self._task_progress[record.source] = record.progress
        if record.last:
            self._awaited.remove(record.source)
            del self._task_progress[record.source]
        if record.snapshot:
            self._snapshots[record.source] = record.snapshot
        if record.survey:
            self._surveys.append(record.survey)
        pairs = record.pairs.unpack() if record.pairs else None
        self._kept_bytes += sum(map(len, record.by_user.values()))
        if self.request_kind:
            self._step_bytes += len(record.data) + (rough_bytes(pairs) if pairs else 0)
        self._run.merge(Reply(record.users, record.by_user, pairs, record.data))
        if not self._awaited or self._run.outcome.truncated:
            self._next_round()
        self._collect_rows()

    def take_rows(self, limit: int) -> Sequence[Any]:
        """Does a bounded piece of work. It gives nothing only if nothing is ready."""
        if not self._ready:
            return ()
        rows, size = self._ready[0]
        taken = rows.take(limit)
        if not len(rows):
            self._ready.popleft()
            self.bytes_held -= size
        return taken

    def messages(self, rows: Sequence[Any]) -> Sequence[RowMessage]:
        """What is published for the rows that were just taken."""
        assert self.query.ROW is not None
        return messages_of(self.entry.query_id, self.query.ROW, rows, **self.query.row_context)

    @property
    def is_over(self) -> bool:
        return not self._run.step and not self._ready

    def dones(self) -> list[DoneMessage]:
        """The last message of each query that it answers."""
        outcome = self._run.outcome
        error, error_kind = self._failure or (None, None)
        done = DoneMessage(
            query_id=self.entry.query_id,
            status="failed" if error else "truncated" if outcome.truncated else "complete",
            pairs=self.entry.published,
            users=outcome.users,
            error=error,
            error_kind=error_kind,
            unknown_users=list(outcome.unknown_users),
            picked_users=list(outcome.picked_users),
        )
        return [done]

    def fail(self, error: str, kind: ErrorKind) -> None:
        self._failure = error, kind
        self._run.abandon()
        self._ready.clear()
        self.bytes_held = self._run.bytes_unranked = 0
        self._kept_bytes = self._step_bytes = 0

    def waiting_for(self) -> str:
        if self._ready:
            return "its answers to be published"
        if self.entry.steps_sent == 0:
            return "earlier queries to end"
        if self.consults:
            return "the descriptions of items, which an open transaction can hold back"
        if self.lists_step:
            return f"the lists of {len(self._awaited)} shards. That work goes on; see dynsim status"
        return f"{len(self._awaited)} {'shards' if self._tasks is None else 'join tasks'}"

    def contained(self) -> AbstractContextManager[None]:
        """What goes wrong within it fails this query."""
        return contained(self.fail, "the coordinator", "give the workers more memory")

    def _snapshot_request(self, search: Search) -> Request:
        is_planned = self.entry.join and search.method == "auto"
        return TakeSurveyedSnapshot() if is_planned else TakeSnapshot()

    def _next_round(self) -> None:
        self._round += 1
        self._task_progress, self._step_bytes = {}, 0
        step, snapshots, self._snapshots = self._run.step, self._snapshots, {}
        if isinstance(step, JoinSamples) and (tasks := self._join_tasks(step.search, snapshots)):
            self._tasks, self._task_count, self._awaited = tasks, len(tasks), set(range(len(tasks)))
        else:
            self._run.next_step()
            self._tasks, self._awaited = None, set(range(1 if self.consults else self._shards))

    def _join_tasks(self, search: Search, snapshots: dict[int, Snapshot]) -> list[Outgoing]:
        entry, search = self.entry, search._replace(method=self._method(search))
        partitions: Sequence[int] = entry.join.partitions if entry.join else range(self._shards)
        task = functools.partial(
            Task, entry.number, search=entry.query, step=self._round, method=search.method
        )
        if entry.join:
            shares = share_out(snapshots, search, entry.block_bytes, len(partitions))
            tasks = [
                task(n, left=s.left, right=None, others=s.others) for n, s in enumerate(shares)
            ]
        else:
            sides = pairs_of_blocks(snapshots, search, entry.block_bytes)
            tasks = [task(n, left=left, right=right) for n, (left, right) in enumerate(sides)]
        return [(partitions[(entry.number + t.number) % len(partitions)], t) for t in tasks]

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
