"""Reads committed records from chosen partitions and offsets. It belongs to no group."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Self

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted, OffsetGone, attempting, translate
from dynsim.kafka.records import Message, Partition, partition_of
from dynsim.kafka.retries import within

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_WARNINGS = 30
_SECONDS_TO_CLOSE = 5
_SECONDS_FOR_LEADERS = 0.5
# Small messages that are fetched far ahead have left the processor's cache when their turn comes.
_PREFETCH = {"fetch.max.bytes": 2 << 20, "queued.min.messages": 30_000}


class Reader:
    """`positions` holds the next offset of each partition, past control records and aborted ones.

    The broker holds a fetch for `wait_ms`, or until a record comes. A long wait costs less when
    idle, but a partition that is started must wait for the fetch in flight.
    """

    def __init__(self, connection: Connection, group: str, *, wait_ms: int = 50) -> None:
        defaults = {"fetch.wait.max.ms": wait_ms, **_PREFETCH}
        self._consumer = connection.consumer(group, {"enable.partition.eof": True}, defaults)
        self._topics: set[str] = set()
        self._begun: set[Partition] = set()  # those that have given a record since their start
        self.positions: dict[Partition, int] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self, partition: Partition, offset: int) -> None:
        self.stop(partition)
        with attempting(f"read {partition}"):
            self._consumer.incremental_assign([TopicPartition(*partition, offset)])
        self.positions[partition] = offset
        if partition.topic not in self._topics:
            self._topics.add(partition.topic)
            # Left to itself, an idle client looks for the leaders at its next round, in a second.
            with contextlib.suppress(KafkaException):
                self._consumer.list_topics(partition.topic, _SECONDS_FOR_LEADERS)

    def stop(self, partition: Partition) -> None:
        self._begun.discard(partition)
        if self.positions.pop(partition, None) is not None:
            with attempting(f"stop reading {partition}"):
                self._consumer.incremental_unassign([TopicPartition(*partition)])

    def close(self) -> None:
        with contextlib.suppress(Interrupted):
            within(_SECONDS_TO_CLOSE, "close a reader", self._consumer.close)

    def read(self, limit: int, wait: float) -> list[Message]:
        """Returns what has arrived. It waits only if nothing has."""
        with attempting("read"):
            messages = self._consumer.consume(limit, 0)
            if not messages and wait and (first := self._consumer.poll(wait)) is not None:
                messages = [first, *self._consumer.consume(limit, 0)]
        events = []
        if any(map(Message.error, messages)):
            events = [message for message in messages if message.error() is not None]
            messages = [message for message in messages if message.error() is None]
        if len(self._begun) < len(self.positions):
            self._begun.update(map(partition_of, self._last_of_each_partition(messages)))
        self._take_positions()
        for event in events:
            self._note(event)
        return messages

    def read_to(
        self, ends: Mapping[Partition, int], check: Callable[[], None]
    ) -> Iterator[list[Message]]:
        """Reads until each position reaches its end. `check` is called often, and may raise."""
        warned_at = time.monotonic()
        while behind := {p: at for p, end in ends.items() if (at := self.positions[p]) < end}:
            check()
            yield self.read(1000, 0.05)
            if any(self.positions[partition] > at for partition, at in behind.items()):
                warned_at = time.monotonic()
            elif time.monotonic() - warned_at > _SECONDS_BETWEEN_WARNINGS:
                warned_at = time.monotonic()
                log.warning(
                    "%s is held at offset %d by an open transaction or an outage",
                    *min(behind.items()),
                )

    def _take_positions(self) -> None:
        """The client's positions lie past control records, a fetch sooner than the end shows.

        Until a partition has given a record, the client's position may be that of an earlier start.
        """
        with attempting("read"):
            reached = self._consumer.position([TopicPartition(*each) for each in self._begun])
        for each in reached:
            partition = Partition(each.topic, each.partition)
            self.positions[partition] = max(self.positions[partition], each.offset)

    def _last_of_each_partition(self, messages: list[Message]) -> list[Message]:
        if len(self._topics) > 1:
            return list({(each.topic(), each.partition()): each for each in messages}.values())
        return list({each.partition(): each for each in messages}.values())

    def _note(self, event: Message) -> None:
        error, partition = event.error(), partition_of(event)
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            if partition in self.positions:
                self.positions[partition] = max(self.positions[partition], event.offset() or 0)
        elif (
            error.code() == KafkaError._AUTO_OFFSET_RESET and "out of range" in error.str().lower()
        ):
            raise OffsetGone(partition, self.positions.get(partition, 0))
        elif error.fatal():
            raise Interrupted(f"could not read {partition}: {error.str()}")
        else:
            raise translate(error, f"read {partition}")
