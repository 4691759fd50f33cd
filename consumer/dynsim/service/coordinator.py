"""Takes queries, sends out their work, and alone publishes their answers. One worker is it."""

import functools
import logging

import msgspec

from dynsim.core import times
from dynsim.core.pairs import Pair
from dynsim.errors import InputError, excerpt
from dynsim.formats.answers import ComparisonMessage, DoneMessage, PairMessage, encoder
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import ANY_PARTITION, Message, Partition, Record, offset_of, partition_of
from dynsim.service import wire
from dynsim.service.admission import read_query
from dynsim.service.journal import COORDINATOR_KEY, CoordinatorEntry, Journal, QueryEntry, query_key
from dynsim.service.loop import Loop
from dynsim.service.query_run import Answer, QueryRun, Request

log = logging.getLogger(__name__)

_ANSWERS_PER_TRANSACTION = 50_000
_BYTES_PER_TRANSACTION = 16 << 20
# Other queries' reports lie behind a large answer's. Up to this, they are read before it is out.
_MOST_BYTES_HELD = 256 << 20
_MS_BETWEEN_TOPIC_CHECKS = 5000


class Coordinator:
    """Whoever is given the results topic's one partition is the coordinator."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._context = loop, loop.context
        app = loop.context.settings.app
        self._topics, self._settings = app.topics, loop.context.settings.queries
        self._results = Partition(app.topics.results, 0)
        self._encode = encoder(self._settings.answer_encoding)
        self._journal = Journal(app, loop.context.admin)
        self._queries = Reader(app.connection, app.topics.group("reader"))
        self._entry = CoordinatorEntry()
        self._runs: dict[int, QueryRun] = {}
        self._assembler = wire.ReportAssembler()
        self._topics_checked_at = 0

    def adopt(self, partition: Partition) -> None:
        self._journal.catch_up(self._loop.check)
        self._entry = self._journal.get(COORDINATOR_KEY, CoordinatorEntry) or CoordinatorEntry()
        self._runs = {entry.number: self._new_run(entry) for entry in self._journal.queries()}
        span = self._context.admin.span(partition)
        start = min((run.entry.results_from for run in self._runs.values()), default=span.stop)
        # Results outlive any deadline, so a query whose results are gone is about to fail anyway.
        self._loop.reader.start(partition, max(start, span.start))
        self._follow_queries_topic()
        log.info("this worker is now the coordinator")

    def release(self, partition: Partition) -> None:
        self._loop.reader.stop(partition)
        for each in list(self._queries.positions):
            self._queries.stop(each)
        self._runs, self._assembler = {}, wire.ReportAssembler()
        self._context.metrics.open_queries.set(0)

    def turn(self) -> None:
        if times.now() - self._topics_checked_at > _MS_BETWEEN_TOPIC_CHECKS:
            self._follow_queries_topic()
        arrivals = self._queries.read(200, 0 if self._runs else 0.05)
        self._journal.poll()
        self._read_reports()
        records, ended = self._admit(arrivals)
        ended += self._advance_runs(records)
        if ended:
            records += self._done_records([done for done, _ in ended])
        self._commit(records)
        for done, run in ended:
            self._note_end(done, run)
        self._context.metrics.open_queries.set(len(self._runs))

    def finish(self) -> None:
        """Each turn commits all that it did."""

    def close(self) -> None:
        self._context.metrics.open_queries.set(0)
        self._journal.close()
        self._queries.close()

    def _new_run(self, entry: QueryEntry) -> QueryRun:
        return QueryRun(entry, self._context.settings.sketch, self._context.manifest.shards)

    def _follow_queries_topic(self) -> None:
        self._topics_checked_at, manifest = times.now(), self._context.manifest
        (topic,) = self._context.unchanged_topics([self._topics.queries])
        new = [p for p in topic.partitions if p not in self._queries.positions]
        for partition, earliest in self._context.admin.start_offsets(new).items():
            recorded = self._entry.offsets.get(manifest.place(partition))
            self._queries.start(partition, manifest.resume_at(partition, recorded, earliest))

    def _read_reports(self) -> None:
        if sum(run.bytes_held for run in self._runs.values()) > _MOST_BYTES_HELD:
            return  # the rest wait in Kafka, and not in memory
        for message in self._loop.reader.read(32, self._seconds_to_wait()):
            report = self._assembler.add(message.key() or b"", message.value() or b"")
            if report and report.query in self._runs:
                self._runs[report.query].accept(report)

    def _seconds_to_wait(self) -> float:
        if not self._runs:
            return 0
        newest = self._runs[max(self._runs)].entry
        behind = not any(run.entry.steps_sent for run in self._runs.values())
        # Polling the routers' progress takes the interpreter from them.
        return 0.02 if behind and times.now() - newest.arrived > 1000 else 0.003

    def _source_ends(self) -> dict[str, int]:
        topics = self._context.unchanged_topics(self._topics.events)
        ends = self._context.admin.end_offsets(p for topic in topics for p in topic.partitions)
        return self._not_yet_routed(
            {self._context.manifest.place(p): end for p, end in ends.items()}
        )

    def _not_yet_routed(self, targets: dict[str, int]) -> dict[str, int]:
        return {p: end for p, end in targets.items() if (self._journal.routed_to(p) or 0) < end}

    def _admit(
        self, messages: list[Message]
    ) -> tuple[list[Record], list[tuple[DoneMessage, QueryRun | None]]]:
        records: list[Record] = []
        refused: list[tuple[DoneMessage, QueryRun | None]] = []
        targets = self._source_ends() if messages else {}
        for message in messages:
            query_id, query = read_query(
                message.value(), f"{partition_of(message)}@{offset_of(message)}"
            )
            if isinstance(query, InputError):
                refused.append((DoneMessage(query_id, "failed", 0, 0, str(query), "query"), None))
            elif len(self._runs) >= self._settings.max_queued:
                error = f"{len(self._runs):,} queries are queued, the most allowed; ask again later"
                refused.append((DoneMessage(query_id, "failed", 0, 0, error, "service"), None))
            else:
                entry = self._new_entry(query_id, msgspec.json.encode(query), targets)
                self._runs[entry.number] = self._new_run(entry)
                records.append(self._journal.record(query_key(entry.number), entry))
                self._loop.at_step("admitted")
        return records, refused

    def _new_entry(self, query_id: str, query: bytes, targets: dict[str, int]) -> QueryEntry:
        number, now = self._entry.next_query, times.now()
        self._entry.next_query += 1
        return QueryEntry(
            number=number,
            query_id=query_id,
            query=query,
            arrived=now,
            deadline=now + self._settings.timeout_ms,
            targets=targets,
            results_from=self._loop.reader.positions[self._results],
            block_bytes=self._settings.block_bytes,
        )

    def _advance_runs(self, records: list[Record]) -> list[tuple[DoneMessage, QueryRun]]:
        ended, size = [], 0
        clock = functools.cache(self._event_clock)
        for number, run in list(self._runs.items()):
            if size > _BYTES_PER_TRANSACTION:
                break
            if times.now() >= run.entry.deadline and not run.done():
                limit = times.format_duration(run.entry.deadline - run.entry.arrived)
                run.fail(
                    f"reached its deadline of {limit}, waiting for {run.waiting_for()}", "service"
                )
            made = []
            if run.entry.steps_sent or not self._not_yet_routed(run.entry.targets):
                made = self._request_records(run.take_requests(clock))
            made += self._answer_records(
                run.entry.query_id, run.take_answers(_ANSWERS_PER_TRANSACTION)
            )
            if done := run.done():
                ended.append((done, self._runs.pop(number)))
            if made or done:
                records += [
                    *made,
                    self._journal.record(query_key(number), None if done else run.entry),
                ]
                size += sum(len(record.value or b"") for record in made)
        return ended

    def _event_clock(self) -> int:
        return self._journal.clock() if self._context.settings.sketch.needs_times else 0

    def _request_records(self, requests: list[Request]) -> list[Record]:
        if not requests:
            return []
        marks = isinstance(requests[0][1], wire.Marker)
        self._loop.at_step("markers" if marks else "tasks")
        topic, key = (
            (self._topics.updates, wire.MARKER_KEY) if marks else (self._topics.tasks, None)
        )
        return [Record(topic, partition, key, wire.encode(each)) for partition, each in requests]

    def _answer_records(self, query_id: str, answers: list[Answer]) -> list[Record]:
        if not answers:
            return []
        self._loop.at_step("answers")
        kind = PairMessage if isinstance(answers[0], Pair) else ComparisonMessage
        topic, encode = self._topics.pairs, self._encode
        return [
            Record(topic, ANY_PARTITION, a[0].encode(), encode(kind(query_id, *a))) for a in answers
        ]

    def _done_records(self, messages: list[DoneMessage]) -> list[Record]:
        self._loop.at_step("done")
        topic = self._context.admin.existing_topic(self._topics.pairs)
        return [
            Record(*partition, done.query_id.encode(), self._encode(done))
            for done in messages
            for partition in topic.partitions
        ]

    def _commit(self, records: list[Record]) -> None:
        positions = self._queries.positions
        offsets = {self._context.manifest.place(p): offset for p, offset in positions.items()}
        if offsets != self._entry.offsets:
            self._entry.offsets = offsets
            records.append(self._journal.record(COORDINATOR_KEY, self._entry))
        if records:
            self._loop.commit(records, positions | self._loop.reader.positions)

    def _note_end(self, done: DoneMessage, run: QueryRun | None) -> None:
        metrics = self._context.metrics
        seconds = (times.now() - run.entry.arrived) / 1000 if run else 0
        metrics.queries.labels(done.status).inc()
        metrics.pairs.inc(done.pairs)
        if run:
            metrics.query_seconds.labels(run.query.__struct_config__.tag).observe(seconds)
        outcome = done.error or f"pairs={done.pairs} users={done.users}"
        log.info(
            "query %s: %s in %.2f s: %s", excerpt(done.query_id), done.status, seconds, outcome
        )
