"""Questions about topics, offsets and groups, and the making and deleting of topics."""

import logging
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple

from confluent_kafka import (
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import ConfigResource, NewTopic, OffsetSpec, ResourceType

from dynsim.errors import DynsimError
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted, attempting
from dynsim.kafka.records import Partition

log = logging.getLogger(__name__)

_TIMEOUT = 10.0
_MISSING = (KafkaError.UNKNOWN_TOPIC_OR_PART,)


class TopicInfo(NamedTuple):
    name: str
    id: str
    partition_count: int

    @property
    def partitions(self) -> list[Partition]:
        return [Partition(self.name, number) for number in range(self.partition_count)]


class TopicSpec(NamedTuple):
    name: str
    partition_count: int
    config: Mapping[str, str]


class Member(NamedTuple):
    client_id: str
    host: str
    partitions: list[Partition]


def _result(future: Future[Any], doing: str, harmless: Collection[int] = ()) -> Any:
    with attempting(doing):
        try:
            return future.result(4 * _TIMEOUT)
        except TimeoutError:
            raise Interrupted(f"could not {doing}: no answer") from None
        except KafkaException as exception:
            if exception.args[0].code() in harmless:
                return None
            raise


class Admin:
    """Threads may share one."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._client = connection.admin()

    def wait_for_broker(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while True:
            try:
                self._client.list_topics(timeout=1)
                return
            except KafkaException:
                self.poll()
            self._connection.raise_if_refused()
            if time.monotonic() > deadline:
                raise Interrupted(
                    f"cannot reach Kafka at {self._connection.bootstrap_servers} "
                    f"({self._connection.last_error}); check --bootstrap-servers and "
                    "security.protocol, or start one with dynsim broker"
                )

    def poll(self) -> None:
        """Serves the client's log and errors, which otherwise pile up."""
        self._client.poll(0)

    def topics(self, names: Iterable[str]) -> dict[str, TopicInfo]:
        """Describes those that exist."""
        asked = self._client.describe_topics(TopicCollection(list(names)), request_timeout=_TIMEOUT)
        found = {name: _result(f, f"describe {name}", _MISSING) for name, f in asked.items()}
        return {n: TopicInfo(n, str(t.topic_id), len(t.partitions)) for n, t in found.items() if t}

    def existing_topic(self, name: str) -> TopicInfo:
        if found := self.topics([name]):
            return found[name]
        raise DynsimError(f"there is no topic {name}; check --app-id, or start a worker to make it")

    def settings(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]
        asked = self._client.describe_configs(resources, request_timeout=_TIMEOUT)
        found = {r.name: _result(f, f"read the settings of {r.name}") for r, f in asked.items()}
        return {name: {k: v.value for k, v in entries.items()} for name, entries in found.items()}

    def create(self, specs: Collection[TopicSpec], replicas: int | None) -> None:
        """Makes the topics, unless someone else just has, and waits until they can be used."""
        topics = [
            NewTopic(s.name, s.partition_count, replicas or -1, config=dict(s.config))
            for s in specs
        ]
        for name, future in self._client.create_topics(topics, request_timeout=30).items():
            _result(future, f"create {name}", (KafkaError.TOPIC_ALREADY_EXISTS,))
        self._wait_until(lambda: self._are_usable([spec.name for spec in specs]), "appear")
        log.info("created %s", ", ".join(spec.name for spec in specs))

    def delete(self, names: Collection[str]) -> None:
        for name, future in self._client.delete_topics(list(names), request_timeout=30).items():
            _result(future, f"delete {name}", _MISSING)
        self._wait_until(lambda: not self.topics(names), "go")

    def start_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, OffsetSpec.earliest())  # type: ignore[no-untyped-call]

    def end_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """The true ends, which may lie past an open transaction that holds readers back."""
        return self._offsets(partitions, OffsetSpec.latest())  # type: ignore[no-untyped-call]

    def span(self, partition: Partition) -> range:
        return range(
            self.start_offsets([partition])[partition], self.end_offsets([partition])[partition]
        )

    def members(self, group: str) -> list[Member]:
        (future,) = self._client.describe_consumer_groups(
            [group], request_timeout=_TIMEOUT
        ).values()
        described = _result(future, f"describe the group {group}", (KafkaError.GROUP_ID_NOT_FOUND,))
        return [
            Member(
                m.client_id,
                m.host,
                [Partition(p.topic, p.partition) for p in m.assignment.topic_partitions],
            )
            for m in (described.members if described else ())
        ]

    def committed(self, group: str) -> dict[Partition, int]:
        request = [ConsumerGroupTopicPartitions(group)]
        (future,) = self._client.list_consumer_group_offsets(
            request, request_timeout=_TIMEOUT
        ).values()
        found = _result(future, f"read the offsets of {group}").topic_partitions
        return {Partition(p.topic, p.partition): p.offset for p in found if p.offset >= 0}

    def _offsets(self, partitions: Iterable[Partition], spec: OffsetSpec) -> dict[Partition, int]:
        request = {TopicPartition(*partition): spec for partition in partitions}
        if not request:
            return {}
        asked = self._client.list_offsets(
            request, isolation_level=IsolationLevel.READ_UNCOMMITTED, request_timeout=_TIMEOUT
        )
        return {
            Partition(p.topic, p.partition): _result(f, f"list the offsets of {p.topic}").offset
            for p, f in asked.items()
        }

    def _are_usable(self, names: Collection[str]) -> bool:
        try:
            found = self.topics(names).values()
            self.end_offsets(partition for topic in found for partition in topic.partitions)
        except Interrupted:
            return False
        return len(found) == len(names)

    @staticmethod
    def _wait_until(condition: Callable[[], bool], change: str) -> None:
        deadline = time.monotonic() + 30
        while not condition():
            if time.monotonic() > deadline:
                raise Interrupted(f"the topics did not {change} within 30 s")
            time.sleep(0.05)
