"""The coordinator's next transaction: requests for shards and joiners, answers, and dones."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any

from dynsim.formats.answers import DoneMessage, encoder
from dynsim.kafka.records import Record, keyed_records
from dynsim.service.roles.coordinator.query_run import Outgoing, QueryRun
from dynsim.service.runtime.loop import Loop
from dynsim.service.state import wire

_BYTES_PER_TRANSACTION = 16 << 20


class Dispatch:
    """`changed` holds the numbers of the queries whose journal entries must go with it."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._topics = loop, loop.context.settings.app.topics
        self._encode = encoder(loop.context.settings.queries.answer_encoding)
        self.records: list[Record] = []
        self.changed: set[int] = set()
        self.ended: list[tuple[DoneMessage, QueryRun | None]] = []
        self._size = 0

    @property
    def full(self) -> bool:
        return self._size > _BYTES_PER_TRANSACTION

    def request(self, run: QueryRun, requests: list[Outgoing]) -> None:
        self._loop.at_step("markers" if isinstance(requests[0][1], wire.Marker) else "tasks")
        records = [
            Record(self._topics.updates, to, wire.MARKER_KEY, each.encode(run.query.format))
            if isinstance(each, wire.Marker)
            else Record(self._topics.tasks, to, None, each.encode(run.format_needed))
            for to, each in requests
        ]
        self._add(run, records)

    def reply(self, run: QueryRun, reply: wire.ReplyRecord) -> None:
        self._loop.at_step("consulted")
        self._add(run, list(wire.reply_records(self._topics.results, reply)))

    def order_lists(self, run: QueryRun, entry: Record) -> None:
        self._loop.at_step("watch")
        self._add(run, [entry])

    def answer(self, run: QueryRun, rows: Sequence[Any]) -> None:
        self._loop.at_step("answers")
        messages = run.messages(rows)
        keys = map(str.encode, map(attrgetter(messages[0].KEY if messages else ""), messages))
        self._add(run, keyed_records(self._topics.pairs, keys, map(self._encode, messages)))

    def refuse(self, query_id: str, error: str, kind: wire.ErrorKind) -> None:
        self.ended.append((DoneMessage(query_id, "failed", 0, 0, error, kind), None))

    def end(self, run: QueryRun) -> None:
        self.ended += [(done, run) for done in run.dones()]
        self.changed.add(run.entry.number)

    def with_dones(self) -> list[Record]:
        """Every record, with each done on every partition, after the answers."""
        if not self.ended:
            return self.records
        self._loop.at_step("done")
        topic = self._loop.context.admin.existing_topic(self._topics.pairs)
        dones = [(done.query_id.encode(), self._encode(done)) for done, _ in self.ended]
        return self.records + [Record(*p, *done) for p in topic.partitions for done in dones]

    def _add(self, run: QueryRun, records: list[Record]) -> None:
        self.records += records
        self.changed.add(run.entry.number)
        for part in ("key", "value"):
            self._size += sum(map(len, filter(None, map(attrgetter(part), records))))
