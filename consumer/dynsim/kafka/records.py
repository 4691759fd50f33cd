"""The plain values that pass between the service and the Kafka client."""

from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import NamedTuple

import confluent_kafka

Message = confluent_kafka.Message

ANY_PARTITION = -1
# With its key and headers, a record of this size fits the default limit of a million bytes.
PART_BYTES = 1 << 19
LEAST_RECORD_LIMIT = 1_000_000


class Partition(NamedTuple):
    topic: str
    number: int

    def __str__(self) -> str:
        return f"{self.topic}[{self.number}]"


class Record(NamedTuple):
    topic: str
    partition: int
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes]] | None = None


def partitions_of_keys(keys: Iterable[bytes], count: int) -> Iterator[int]:
    """Where a producer puts each, once it knows that the topic has so many partitions."""
    return map(confluent_kafka.murmur2, keys, repeat(count))


def keyed_records(
    topic: str,
    keys: Iterable[bytes],
    values: Iterable[bytes | None],
    partitions: Iterable[int] = repeat(ANY_PARTITION),
) -> list[Record]:
    """It is for millions, so it runs no Python code for each."""
    fields = zip(repeat(topic), partitions, keys, values, repeat(None))
    return list(map(tuple.__new__, repeat(Record), fields))


def partition_of(message: Message) -> Partition:
    return Partition(message.topic() or "", message.partition() or 0)


def offset_of(message: Message) -> int:
    offset = message.offset()
    assert offset is not None, "only an error or a delivery report can lack an offset"
    return offset
