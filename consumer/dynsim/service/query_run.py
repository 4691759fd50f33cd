"""The course of one query, as a function of the reports that it has had. It does no I/O.

Step 1 sends a marker to every shard. Step 2, if there is one, sends join tasks or a second marker.
The same reports in the same order give the same answers in the same order. So a new coordinator
replays them, and skips as many steps and answers as the query's entry says were sent.
"""

import itertools
import sys
from collections import deque
from collections.abc import Callable
from typing import Any, Literal

import msgspec

from dynsim.core.comparison import Comparer, Comparison
from dynsim.core.config import SketchConfig
from dynsim.core.events import shard_of
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.planning import plan_search
from dynsim.core.queries import (
    MAX_COMPARED_USERS,
    AnyQuery,
    CompareQuery,
    ForgetQuery,
    NeighborsQuery,
    PairsQuery,
    SearchQuery,
    UsersQuery,
)
from dynsim.core.selection import Selection
from dynsim.core.table import pick_users, sample_items
from dynsim.errors import InputError
from dynsim.formats.answers import DoneMessage
from dynsim.service.blocks import cut_blocks
from dynsim.service.erasure import Erasure
from dynsim.service.journal import QueryEntry
from dynsim.service.shard import MAX_COMPARED_BYTES, TOO_LARGE_TO_COMPARE
from dynsim.service.wire import FORMAT_VERSION, Marker, Report, Task

Answer = Pair | Comparison
Request = tuple[int, Marker | Task]  # with the partition that it goes to

_PAIRS_QUERIES_AT_ONCE = 4
_COMPARED_USERS_AT_ONCE = 2.5 * MAX_COMPARED_USERS
_MOST_BLOCKS = 700  # a quarter of a million tasks, which go out in one transaction
_FORMAT_FOR_A_SMALL_USER = 2  # before it, a shard held the asked-for user to min_items too

_FIRST_ACTION: dict[type, Any] = {
    PairsQuery: "snapshot",
    NeighborsQuery: "sample",
    CompareQuery: "sketches",
    ForgetQuery: "forget",
    UsersQuery: "pick",
}


def _named_users(query: AnyQuery) -> list[str]:
    if isinstance(query, CompareQuery):
        return [str(user) for user in query.users]
    return [str(query.user)] if isinstance(query, NeighborsQuery | ForgetQuery) else []


def _bytes_of(answers: Pairs) -> int:
    """In small groups of similar users, the names weigh more than the pairs."""
    columns = (answers.index_a, answers.index_b, answers.similarity, answers.exact)
    names = sys.getsizeof(answers.names) + sum(map(sys.getsizeof, answers.names))
    return names + sum(int(column.nbytes) for column in columns)


class QueryRun:
    def __init__(self, entry: QueryEntry, config: SketchConfig, shards: int) -> None:
        self.entry, self._config, self._shards = entry, config, shards
        self.query: AnyQuery = msgspec.json.decode(entry.query, type=AnyQuery)
        self._step = 1
        self._awaited = set(range(shards))
        self._first_reports: dict[int, Report] = {}
        self._second_requests: list[Request] = []
        self._selection = Selection(self.query) if isinstance(self.query, SearchQuery) else None
        self._ready: deque[tuple[Pairs, int]] = deque()  # each part, and its bytes
        self.bytes_held = 0
        self._to_skip = entry.published
        self._done = DoneMessage(entry.query_id, "complete", 0, 0)
        self._settled = False
        self._comparer: Comparer | None = None
        # Every worker must read this format before the next requests go out.
        self.format_needed = (
            Erasure.FORMAT if isinstance(self.query, ForgetQuery) else FORMAT_VERSION
        )

    @property
    def share(self) -> float:
        """How much of the room for its type the query takes, from its first step to its done."""
        if isinstance(self.query, CompareQuery):
            return len(self.query.users) / _COMPARED_USERS_AT_ONCE
        return 1 / _PAIRS_QUERIES_AT_ONCE if isinstance(self.query, PairsQuery) else 0

    @property
    def has_requests(self) -> bool:
        return not self._settled and self.entry.steps_sent < self._step

    @property
    def erased_user(self) -> str | None:
        """Markers that have gone out erase the user, even if the query then fails."""
        erases = isinstance(self.query, ForgetQuery) and self.entry.steps_sent
        return _named_users(self.query)[0] if erases else None

    def take_requests(self, clock: Callable[[], int]) -> list[Request]:
        """What must be sent for the current step, once. `clock` tells the app's event time."""
        if not self.has_requests:
            return []
        self.entry.steps_sent = self._step
        requests = self._first_markers() if self._step == 1 else self._second_requests
        self._second_requests = []
        for _, request in requests:
            if isinstance(request, Marker):
                request.now = clock()
        return requests

    def take_answers(self, limit: int) -> list[Answer]:
        """A comparison is worked out here, a bounded piece at a time."""
        answers = self._compare_some(limit)
        while self._ready and len(answers) < limit:
            (part, size), room = self._ready.popleft(), limit - len(answers)
            answers += part[:room]
            if len(part) > room:
                self._ready.appendleft((part[room:], size))
            else:
                self.bytes_held -= size
        self.entry.published += len(answers)
        return answers

    def done(self) -> DoneMessage | None:
        """The last message, once every answer has been taken."""
        self._done.pairs = self.entry.published
        return self._done if self._settled and not self._ready and not self._comparer else None

    def fail(self, error: str, kind: Literal["query", "service"]) -> None:
        self._done.status, self._done.error, self._done.error_kind = "failed", error, kind
        self._settled = True
        self._ready.clear()
        self._comparer = None
        self.bytes_held = 0

    def waiting_for(self) -> str:
        if self._ready or self._comparer:
            return "its answers to be published"
        if self.entry.steps_sent == 0:
            return "earlier queries to end"
        joining = self._step == 2 and isinstance(self.query, PairsQuery)
        return f"{len(self._awaited)} {'join tasks' if joining else 'shards'}"

    def accept(self, report: Report) -> None:
        if self._settled or report.step != self._step or report.source not in self._awaited:
            return
        if report.error:
            self.fail(report.error, report.error_kind)
            return
        if report.last:
            self._awaited.remove(report.source)
        if self._step == 2:
            self._accept_pairs(report)
            return
        self._first_reports[report.source] = report
        if not self._awaited:
            try:
                self._after_first_step()
            except InputError as error:
                self.fail(str(error), "query")

    def _compare_some(self, limit: int) -> list[Answer]:
        if self._comparer is None:
            return []
        try:
            found: list[Answer] = [*self._comparer.next_part(limit)]
        except InputError as error:
            self.fail(str(error), "query")
            return []
        if self._comparer.finished:
            self._comparer = None
        return found

    def _marker(self, action: Any, **fields: Any) -> Marker:
        return Marker(self.entry.number, self._step, self.entry.deadline, 0, action, **fields)

    def _first_markers(self) -> list[Request]:
        count = self.query.count if isinstance(self.query, UsersQuery) else 0
        action = _FIRST_ACTION[type(self.query)]
        markers = [self._marker(action, users=[], count=count) for _ in range(self._shards)]
        for user in dict.fromkeys(_named_users(self.query)):
            markers[shard_of(user, self._config.seed, self._shards)].users.append(user)
        return list(enumerate(markers))

    def _after_first_step(self) -> None:
        query, reports, self._first_reports = self.query, self._first_reports, {}
        by_user = {user: data for r in reports.values() for user, data in r.by_user.items()}
        users = _named_users(query)
        self._done.users = sum(report.users for report in reports.values())
        self._step = 2
        self._done.unknown_users = [user for user in dict.fromkeys(users) if not by_user[user]]
        if isinstance(query, PairsQuery):
            self._second_requests = self._join_tasks(reports, plan_search(query).bands)
        elif isinstance(query, NeighborsQuery) and (sample := by_user[users[0]]):
            marker = self._marker("neighbors", search=self.entry.query, sample=sample)
            self._second_requests = [(shard, marker) for shard in range(self._shards)]
            if sample_items(sample) < query.min_items:
                self.format_needed = _FORMAT_FOR_A_SMALL_USER
        elif isinstance(query, CompareQuery):
            sketches = [by_user[user] for user in users]
            if sum(map(len, sketches)) > MAX_COMPARED_BYTES:
                raise InputError(TOO_LARGE_TO_COMPARE)
            self._comparer = Comparer(self._config, users, sketches, query.resolved_measure())
            self._comparer.cursor = self.entry.published
        elif isinstance(query, UsersQuery):
            self._done.picked_users = pick_users(by_user, query.count)
        self._awaited = set(range(len(self._second_requests)))
        self._settled = not self._awaited

    def _join_tasks(self, reports: dict[int, Report], bands: int) -> list[Request]:
        snapshots = {shard: report.snapshot for shard, report in reports.items() if report.snapshot}
        blocks = cut_blocks(snapshots, self.entry.block_bytes, bands)
        if len(blocks) > _MOST_BLOCKS:
            raise InputError(
                f"the samples fill {len(blocks):,} blocks, and a join takes at most "
                f"{_MOST_BLOCKS}; raise the workers' --block-bytes"
            )
        sides = [*((block, None) for block in blocks), *itertools.combinations(blocks, 2)]
        query, search = self.entry.number, self.entry.query
        return [
            ((query + number) % self._shards, Task(query, number, search, left, right))
            for number, (left, right) in enumerate(sides)
        ]

    def _accept_pairs(self, report: Report) -> None:
        assert self._selection is not None
        if report.pairs:
            self._offer(self._selection.add(report.pairs.unpack()))
        if not self._awaited or self._selection.truncated:
            self._offer(self._selection.finish())
            self._done.status = "truncated" if self._selection.truncated else "complete"
            self._settled = True

    def _offer(self, answers: Pairs) -> None:
        skipped = min(self._to_skip, len(answers))
        self._to_skip -= skipped
        if len(answers) > skipped:
            size = _bytes_of(answers)
            self._ready.append((answers[skipped:], size))
            self.bytes_held += size
