"""Takes queries, sends out their work, and alone publishes their answers. One worker is it."""

import functools
import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import TypeVar

import msgspec

from dynsim.core.input import times
from dynsim.errors import excerpt
from dynsim.formats.answers import DoneMessage
from dynsim.kafka.records import Message, Partition
from dynsim.service.roles.coordinator.admission import Admitted
from dynsim.service.roles.coordinator.batch_run import new_run
from dynsim.service.roles.coordinator.capacity import fitting_block_bytes, joiner_partitions
from dynsim.service.roles.coordinator.describing import Describing
from dynsim.service.roles.coordinator.dispatch import Dispatch
from dynsim.service.roles.coordinator.intake import Intake
from dynsim.service.roles.coordinator.list_orders import ListOrders
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.roles.coordinator.replies import Replies
from dynsim.service.roles.coordinator.routing_progress import RoutingProgress
from dynsim.service.runtime.loop import Loop, Role
from dynsim.service.runtime.trials import Trials
from dynsim.service.runtime.upgrade import UnfinishedUpgrade, Upgrade
from dynsim.service.settings import LEAST_BLOCK_BYTES
from dynsim.service.state.erasure import Erasure
from dynsim.service.state.items_topic import Ends
from dynsim.service.state.journal import (
    COORDINATOR_KEY,
    CoordinatorEntry,
    JoinEntry,
    Journal,
    QueryEntry,
    query_key,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

_ANSWERS_AT_A_TIME = 2000
_SECONDS_OF_ANSWERS = 0.2
_SECONDS_BETWEEN_PROGRESS = 0.5
_SECONDS_FOR_ROUTERS, _SECONDS_FOR_REPLIES = 0.02, 0.005  # a new query may wait this long


class Coordinator(Role):
    """Whoever is given the results topic's one partition is the coordinator."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        app, self._clock = loop.context.settings.app, loop.context.clock
        self._topics, self._settings = app.topics, loop.context.settings.queries
        self._results = Partition(app.topics.results, 0)
        self._journal = Journal(app, loop.context.admin, self._clock)
        self._routing = RoutingProgress(loop.context, self._journal)
        self._upgrade = Upgrade(app, loop.context.admin, loop.check, self._clock)
        self._intake = Intake(loop.context, self._upgrade)
        self._list_orders = ListOrders(loop, self._journal)
        self._describing: Describing | None = None  # while it coordinates an app that keeps items
        self._entry = CoordinatorEntry()
        self._runs: dict[int, QueryRun] = {}
        self._replies, self._trials = Replies(loop, self._work_on), Trials(loop)
        self._inherited_to = 0  # where the results ended when it took over
        self._served_last = 0
        self._progress_due_at = 0.0

    def adopt(self, partition: Partition) -> None:
        self._journal.catch_up(self._loop.check)
        self._entry = self._journal.get(COORDINATOR_KEY, CoordinatorEntry) or CoordinatorEntry()
        self._runs = {entry.number: self._new_run(entry) for entry in self._journal.queries()}
        if self._context.settings.sketch.keep_items:
            self._describing = Describing(self._context, self._journal)
        described_to = self._described_to()
        for run in self._runs.values():
            run.described_to = described_to
        span = self._context.admin.span(partition)
        self._inherited_to = span.stop
        self._trials.expect_notes()
        start = min((run.entry.results_from for run in self._runs.values()), default=span.stop)
        # Results outlive any deadline, so a query whose results are gone is about to fail anyway.
        self._loop.reader.start(partition, max(start, span.start))
        self._intake.start(self._entry.offsets)
        log.info("this worker is now the coordinator")

    def release(self, partition: Partition) -> None:
        self._loop.reader.stop(partition)
        self._intake.stop()
        self._stop_describing()
        self._runs, self._replies = {}, Replies(self._loop, self._work_on)
        self._context.metrics.open_queries.set(0)

    def turn(self) -> None:
        arrivals = self._intake.read(0 if self._runs else 0.05)
        self._read_news(may_wait=bool(self._runs) and not arrivals)
        out = Dispatch(self._loop)
        # A later watch that is waiting will replace a failed one.
        if self._replies.failed and not any(run.lists_step for run in self._runs.values()):
            self._list_orders.withdraw(self._replies.failed, self._entry, out)
        self._admit(arrivals, out)
        if self._describing:
            self._describing.follow(out)
        self._send_requests(out)
        self._publish(out)
        self._note_joins(out)
        self._commit(out)
        if self._loop.reader.positions[self._results] >= self._inherited_to:
            for number in out.changed & self._runs.keys():
                self._runs[number].is_inherited = False
        for done, run in out.ended:
            self._note_end(done, run)
        self._context.metrics.open_queries.set(self._open_queries())

    def close(self) -> None:
        self._context.metrics.open_queries.set(0)
        self._trials.close()
        self._journal.close()
        self._intake.close()
        self._stop_describing()

    def _stop_describing(self) -> None:
        if self._describing:
            self._describing.topic.close()
        self._describing = None

    def _described_to(self) -> Ends:
        return self._describing.topic.ends() if self._describing else Ends(None, {})

    def _new_run(self, entry: QueryEntry) -> QueryRun:
        settings, shards = self._context.settings, self._context.manifest.shards
        return new_run(entry, settings.sketch, shards, settings.batches.reply_bytes)

    def _read_news(self, *, may_wait: bool) -> None:
        """It waits on the topic that the running queries are waiting for."""
        runs = self._runs.values()
        may_wait = may_wait and not any(run.has_rows for run in runs)
        awaits_replies = any(run.entry.steps_sent for run in runs)
        self._journal.poll(_SECONDS_FOR_ROUTERS * (may_wait and not awaits_replies))
        self._replies.read(self._runs, _SECONDS_FOR_REPLIES * (may_wait and awaits_replies))
        self._trials.end()

    def _work_on(self, run: QueryRun, work: Callable[[], T]) -> T | None:
        with run.contained():
            self._trials.admit(run.entry.number, 0, inherited=run.is_inherited)
            return work()
        return None

    def _admit(self, messages: list[Message], out: Dispatch) -> None:
        if not messages:
            return
        targets, ends = self._routing.targets_now(), self._described_to()
        is_described = any(ends.offsets.values())
        for each in self._intake.admit(
            messages, self._open_queries(), out, is_described=is_described
        ):
            entry = self._new_entry(each, targets)
            run = self._runs[entry.number] = self._new_run(entry)
            run.described_to = ends
            out.changed.add(entry.number)
            self._loop.at_step("admitted")

    def _open_queries(self) -> int:
        return sum(len(run.entry.each_query()) for run in self._runs.values())

    def _new_entry(self, admitted: Admitted, targets: dict[str, int]) -> QueryEntry:
        number, now = self._entry.next_query, self._clock.now()
        self._entry.next_query += 1
        return QueryEntry(
            number=number,
            query_id=admitted.query_id,
            query=msgspec.json.encode(admitted.query),
            arrived=now,
            deadline=now + self._settings.timeout_ms,
            targets=targets,
            results_from=self._loop.reader.positions[self._results],
            block_bytes=self._settings.block_bytes or LEAST_BLOCK_BYTES,
            members=list(admitted.members) or msgspec.UNSET,
        )

    def _send_requests(self, out: Dispatch) -> None:
        """Queries start in order of arrival, as far as there is room in their lane."""
        awaited = Counter(run.request_kind for run in self._runs.values() if run.awaits_replies)
        event_time = functools.cache(lambda: self._context.event_time(self._journal))
        taken: dict[type, float] = defaultdict(float)
        for run in self._runs.values():
            taken[run.query.lane] += run.query.share if run.entry.steps_sent else 0
        for run in self._runs.values():
            if self._clock.now() >= run.entry.deadline and not run.is_over:
                self._fail_at_deadline(run)
            if out.full or not run.has_requests:
                continue
            if not run.entry.steps_sent:
                taken[run.query.lane] += run.query.share
                if taken[run.query.lane] > 1 or self._routing.behind(run.entry.targets):
                    continue
                if self._replies.is_crowded and run.query.share:
                    continue
            if (kind := run.request_kind) and awaited[kind] >= self._replies.most_awaited(kind):
                continue
            if run.starts_a_join and not self._plan_join(run.entry, out):
                continue
            if run.consults:
                if self._describing and self._describing.topic.has_read(run.described_to):
                    with run.contained():
                        out.reply(run, run.take_reply(self._describing.topic.descriptions))
                continue
            if run.lists_step:
                self._list_orders.give(run, out, to_fill=bool(run.lists_step.search))
                continue
            try:
                if not self._upgrade.reach(run.format_needed, out.records):
                    continue
            except UnfinishedUpgrade as refusal:
                run.fail(str(refusal), "service")
                continue
            awaited[kind] += 1
            with run.contained():
                out.request(run, run.take_requests(event_time))

    def _plan_join(self, entry: QueryEntry, out: Dispatch) -> bool:
        """False means: ask again soon. While an older worker runs, joins are those of format 1."""
        may_share_out = self._upgrade.may_write(JoinEntry.FORMAT, out.records)
        if may_share_out:
            entry.join = JoinEntry(joiner_partitions(self._context))
            entry.block_bytes = self._settings.block_bytes or fitting_block_bytes()
        return may_share_out is not None

    def _note_joins(self, out: Dispatch) -> None:
        """A join's progress alone is worth a transaction only now and then."""
        if is_due := self._clock.monotonic() > self._progress_due_at:
            self._progress_due_at = self._clock.monotonic() + _SECONDS_BETWEEN_PROGRESS
        for number, run in self._runs.items():
            if join := run.entry.join:
                progress = max(join.progress, run.progress) if is_due else join.progress
                if (progress, run.is_backed_up) != (join.progress, join.is_backed_up):
                    join.progress, join.is_backed_up = progress, run.is_backed_up
                    out.changed.add(number)

    def _fail_at_deadline(self, run: QueryRun) -> None:
        limit = times.format_duration(run.entry.deadline - run.entry.arrived)
        unrouted = None if run.entry.steps_sent else self._routing.describe(run.entry.targets)
        awaited = unrouted or run.waiting_for()
        run.fail(f"reached its deadline of {limit}, waiting for {awaited}", "service")

    def _publish(self, out: Dispatch) -> None:
        """Queries take turns, so that a long answer holds up no other."""
        until = self._clock.monotonic() + _SECONDS_OF_ANSWERS
        for number in sorted(self._runs, key=lambda number: number <= self._served_last):
            run, room = self._runs[number], self._context.settings.batches.answer_rows
            while room and run.has_rows and (count := self._publish_some(run, room, out)):
                room -= count
                if out.full or self._clock.monotonic() > until:
                    break
            if run.is_over and self._record_erasure(run, out):
                out.end(self._runs.pop(number))
            if out.full or self._clock.monotonic() > until:
                self._served_last = number
                return

    def _publish_some(self, run: QueryRun, room: int, out: Dispatch) -> int:
        def publish() -> int:
            if rows := run.take_rows(min(room, _ANSWERS_AT_A_TIME)):
                out.answer(run, rows)
                run.entry.published += len(rows)
            return len(rows)

        count = self._work_on(run, publish)
        self._trials.end()
        return count or 0

    def _record_erasure(self, run: QueryRun, out: Dispatch) -> bool:
        """The ends are taken last: past all that was erased, and before the done."""
        if (user := run.erased_user) is None:
            return True
        try:
            if not self._upgrade.reach(Erasure.FORMAT, out.records):
                return False
        except UnfinishedUpgrade:  # an older coordinator began it, and it ends as it would have
            return True
        ends, ids = self._routing.ends() | self._intake.positions, self._context.manifest.topic_ids
        out.records.append(Erasure.of(user, ends, ids).record(self._topics.manifest))
        return True

    def _commit(self, out: Dispatch) -> None:
        records, positions = out.with_dones(), self._intake.positions
        for number in sorted(out.changed):
            run = self._runs.get(number)
            entry, version = (run.entry, run.format) if run else (None, 1)
            records.append(self._journal.record(query_key(number), entry, version))
        offsets = {
            self._context.manifest.partition_id(p): offset for p, offset in positions.items()
        }
        if offsets != self._entry.offsets:
            self._entry.offsets = offsets
            records.append(self._journal.record(COORDINATOR_KEY, self._entry))
        if records:
            self._loop.commit(records, positions | self._loop.reader.positions)

    def _note_end(self, done: DoneMessage, run: QueryRun | None) -> None:
        metrics = self._context.metrics
        seconds = (self._clock.now() - run.entry.arrived) / 1000 if run else 0
        metrics.queries.labels(done.status).inc()
        metrics.pairs.inc(done.pairs)
        if run:
            metrics.query_seconds.labels(run.type_name).observe(seconds)
        outcome = done.error or f"pairs={done.pairs} users={done.users}"
        log.info(
            "query %s: %s in %.2f s: %s", excerpt(done.query_id), done.status, seconds, outcome
        )
