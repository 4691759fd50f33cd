"""Writes records: plainly, or in transactions that the group fences."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from dynsim.kafka.connection import REPLY_TIMEOUT, Connection
from dynsim.kafka.errors import Interrupted, Rebalanced, attempting, translate
from dynsim.kafka.records import Message, Partition, Record, partition_of
from dynsim.kafka.retries import within

# A producer whose call timed out is never used again, so it cannot be out of step with the broker.
# Were it to wake, the next one with its id has fenced it.
_TIMEOUT_SECONDS = 10
_GROUP_MOVED_ON = (KafkaError.ILLEGAL_GENERATION, KafkaError.REBALANCE_IN_PROGRESS)
_TRANSACTOR_DEFAULTS = {
    "transaction.timeout.ms": 10_000,
    # Going back to the bootstrap servers leaves the producer waiting for a group coordinator that
    # it has discarded. A producer that fails is replaced, which has the same effect.
    "metadata.recovery.strategy": "none",
    # Closing an idle connection also wakes a call that was left behind, so that its thread ends.
    "connections.max.idle.ms": 60_000,
}


def _limited(doing: str, call: Callable[..., object], *arguments: object) -> None:
    within(_TIMEOUT_SECONDS + 1, doing, lambda: call(*arguments, _TIMEOUT_SECONDS))


def _produce(producer: Producer, records: Iterable[Record], on_delivery: Any = None) -> None:
    for topic, partition, key, value, headers in records:
        while True:
            try:
                if headers:  # a keyword makes the call a third slower
                    producer.produce(topic, value, key, partition, on_delivery, headers=headers)  # type: ignore[arg-type]
                else:
                    producer.produce(topic, value, key, partition, on_delivery)
                break
            except BufferError:
                producer.poll(0.02)


def _send_offsets(producer: Producer, positions: list[TopicPartition], group: Any) -> None:
    try:
        _limited("send offsets", producer.send_offsets_to_transaction, positions, group)
    except KafkaException as exception:
        error = exception.args[0]
        if error.code() not in _GROUP_MOVED_ON or not error.txn_requires_abort():
            raise
        _limited("abort", producer.abort_transaction)
        raise Rebalanced(f"could not commit: {error.str()}") from None


class Writer:
    """An idempotent producer. `flush` raises if any record was not stored."""

    def __init__(self, connection: Connection) -> None:
        own = {"delivery.report.only.error": True, "on_delivery": self._failed}
        self._producer = connection.producer({"message.timeout.ms": 60_000, **REPLY_TIMEOUT}, own)
        self._error: KafkaError | None = None

    def write(self, records: Iterable[Record]) -> None:
        with attempting("write"):
            _produce(self._producer, records)
            self._producer.poll(0)
        self._raise_any_error()

    def flush(self) -> None:
        with attempting("write"):
            self._producer.flush()
        self._raise_any_error()

    def _failed(self, error: KafkaError | None, _: Message) -> None:
        self._error = self._error or error

    def _raise_any_error(self) -> None:
        if self._error:
            raise translate(self._error, "write")


class Transactor:
    """After any failure but `Rebalanced`, the outcome is unknown until `prepare` has run.

    One that `is_public` does not compress. Some stock clients read only gzip, which is slow.
    """

    def __init__(
        self,
        connection: Connection,
        transactional_id: str,
        at_step: Callable[[str], None],
        *,
        is_public: bool = False,
    ) -> None:
        self._defaults = _TRANSACTOR_DEFAULTS | {"compression.type": "none" if is_public else "lz4"}
        self._connection, self._id, self._at_step = connection, transactional_id, at_step
        self._producer: Producer | None = None

    def prepare(self) -> None:
        """Fences any earlier producer with this id, and ends its open transaction."""
        if self._producer is None:
            own = {"transactional.id": self._id}
            producer = self._connection.producer(self._defaults, own)
            with attempting("start transactions"):
                _limited("start transactions", producer.init_transactions)
            self._producer = producer

    def poll(self) -> None:
        if self._producer is not None:
            self._guarded(lambda producer: producer.poll(0))

    def commit(
        self, records: list[Record], offsets: Mapping[Partition, int], group: Any, tracked: str = ""
    ) -> dict[Partition, int]:
        """Returns the offset after the last record in each partition of the `tracked` topic.

        It leaves out a partition whose broker took a repeated write, and did not say where.
        """
        assert offsets, "a transaction without offsets is not fenced"
        ends: dict[Partition, int] = {}

        def note_end(_: KafkaError | None, message: Message) -> None:
            if (offset := message.offset()) is not None:
                ends[partition_of(message)] = offset + 1

        def transact(producer: Producer) -> None:
            producer.begin_transaction()
            start = 0
            numbered = enumerate(records if tracked else ())
            for last in sorted(
                {r.partition: i for i, r in numbered if r.topic == tracked}.values()
            ):
                _produce(producer, records[start:last])
                _produce(producer, records[last : last + 1], note_end)
                start = last + 1
            _produce(producer, records[start:])
            # Flushed before the group checks our generation: whoever takes over after that check
            # then finds these records below the end offset, and waits for their outcome.
            if producer.flush(2 * _TIMEOUT_SECONDS):
                raise Interrupted("could not commit: the broker did not take the records in time")
            self._at_step("produced")
            positions = [TopicPartition(*partition, at) for partition, at in offsets.items()]
            _send_offsets(producer, positions, group)
            self._at_step("offsets-sent")
            _limited("commit", producer.commit_transaction)

        self._guarded(transact)
        self._at_step("committed")
        return ends

    def _guarded(self, action: Callable[[Producer], object]) -> None:
        producer, self._producer = self._producer, None
        assert producer is not None
        try:
            with attempting("commit"):
                action(producer)
        except Rebalanced:
            self._producer = producer
            raise
        self._producer = producer
