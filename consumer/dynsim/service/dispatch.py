"""The coordinator's next transaction: requests for shards and joiners, answers, and dones."""

from dynsim.core.pairs import Pair
from dynsim.formats.answers import ComparisonMessage, DoneMessage, PairMessage, encoder
from dynsim.kafka.records import ANY_PARTITION, Record
from dynsim.service import wire
from dynsim.service.loop import Loop
from dynsim.service.query_run import Answer, QueryRun, Request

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

    def request(self, run: QueryRun, requests: list[Request]) -> None:
        marks = isinstance(requests[0][1], wire.Marker)
        self._loop.at_step("markers" if marks else "tasks")
        topic, key = (
            (self._topics.updates, wire.MARKER_KEY) if marks else (self._topics.tasks, None)
        )
        self._add(run, [Record(topic, to, key, wire.encode(each)) for to, each in requests])

    def answer(self, run: QueryRun, answers: list[Answer]) -> None:
        self._loop.at_step("answers")
        kind = PairMessage if isinstance(answers[0], Pair) else ComparisonMessage
        topic, encode, query_id = self._topics.pairs, self._encode, run.entry.query_id
        records = [
            Record(topic, ANY_PARTITION, a[0].encode(), encode(kind(query_id, *a))) for a in answers
        ]
        self._add(run, records)

    def end(self, done: DoneMessage, run: QueryRun | None = None) -> None:
        self.ended.append((done, run))
        if run:
            self.changed.add(run.entry.number)

    def with_dones(self) -> list[Record]:
        """Every record, with each done on every partition, after the answers."""
        if not self.ended:
            return self.records
        self._loop.at_step("done")
        topic = self._loop.context.admin.existing_topic(self._topics.pairs)
        return self.records + [
            Record(*partition, done.query_id.encode(), self._encode(done))
            for done, _ in self.ended
            for partition in topic.partitions
        ]

    def _add(self, run: QueryRun, records: list[Record]) -> None:
        self.records += records
        self.changed.add(run.entry.number)
        self._size += sum(len(each.key or b"") + len(each.value or b"") for each in records)
