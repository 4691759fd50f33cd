"""Questions about brokers, topics, offsets and groups, and the making and deleting of topics.

The client reports some failures as ordinary values. None of those gets past this module.
"""

import threading
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

from confluent_kafka import (
    OFFSET_END,
    ConsumerGroupTopicPartitions,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec, ResourceType

from dynsim.errors import DynsimError
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted, attempting, translate
from dynsim.kafka.records import Partition
from dynsim.kafka.retries import keep_asking

T = TypeVar("T")

_MISSING = (KafkaError.UNKNOWN_TOPIC_OR_PART,)
_SECONDS_TO_CHANGE_TOPICS = 30
_SECONDS_FOR_METADATA_TO_SPREAD = 3
# If its own timeout ends a question about a group, and the coordinator is then found, librdkafka
# aborts the process. So we time those questions ourselves.
_NEVER = 3600
_EARLIEST, _LATEST = OffsetSpec.earliest(), OffsetSpec.latest()  # type: ignore[no-untyped-call]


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
    id: str = ""


class Cluster(NamedTuple):
    """What this client may see. A broker is away if it holds a replica, and is not running."""

    replicas: dict[str, int]  # for every topic, the fewest that a partition has
    brokers_away: list[int]
    leaderless: set[Partition]


def _result(
    future: Future[Any], doing: str, harmless: Collection[int] = (), timeout: float = 60
) -> Any:
    with attempting(doing):
        try:
            return future.result(timeout)
        except (TimeoutError, RuntimeError):  # the latter is a reply that left something out
            raise Interrupted(f"could not {doing}: no answer") from None
        except KafkaException as exception:
            if exception.args[0].code() in harmless:
                return None
            raise


class Admin:
    """Asks again for `retry_seconds` seconds, or until `stop` is set. Threads may share one."""

    def __init__(
        self, connection: Connection, retry_seconds: float = 30, stop: threading.Event | None = None
    ) -> None:
        self._connection, self._retry_seconds = connection, retry_seconds
        self._stop = stop or threading.Event()
        self._client = connection.admin()
        self._group_client: AdminClient | None = None

    def wait_for_broker(self, seconds: float) -> None:
        def reach(timeout: float) -> None:
            try:
                self._client.list_topics(timeout=timeout)
            except KafkaException:
                self.poll()
                self._connection.raise_if_refused()
                raise Interrupted(
                    f"cannot reach Kafka at {self._connection.bootstrap_servers} "
                    f"({self._connection.last_error}); check --bootstrap-servers and "
                    "security.protocol, or start one with dynsim broker"
                ) from None

        keep_asking(reach, seconds, self._stop)
        self._connection.note_reached()

    def poll(self) -> None:
        """Serves the client's log and errors, which otherwise pile up."""
        self._client.poll(0)

    def cluster(self) -> Cluster:
        def ask(timeout: float) -> Any:
            with attempting("list the topics"):
                return self._client.list_topics(timeout=timeout)

        listed = self._ask(ask)
        topics = {name: topic.partitions.values() for name, topic in listed.topics.items()}
        holders = {broker for each in topics.values() for p in each for broker in p.replicas}
        return Cluster(
            {name: min((len(p.replicas) for p in ps), default=0) for name, ps in topics.items()},
            sorted(holders - listed.brokers.keys()),
            {Partition(name, p.id) for name, ps in topics.items() for p in ps if p.leader < 0},
        )

    def topics(self, names: Iterable[str], expected: Iterable[str] = ()) -> dict[str, TopicInfo]:
        """Describes those that exist.

        A broker that lags denies a topic that it has yet to hear of, so the absence of an
        `expected` one is believed only after some seconds.
        """
        names = list(names)
        needed = set(names).intersection(expected)
        deadline = time.monotonic() + _SECONDS_FOR_METADATA_TO_SPREAD
        while True:
            found = self._ask(lambda timeout: self._describe(names, timeout))
            if needed <= found.keys() or time.monotonic() > deadline:
                return found
            time.sleep(0.2)

    def existing_topic(self, name: str) -> TopicInfo:
        if found := self.topics([name], expected=[name]):
            return found[name]
        raise DynsimError(f"there is no topic {name}; check --app-id, or start a worker to make it")

    def refused(self, needed: Mapping[str, str]) -> dict[str, list[str]]:
        """Takes an operation for each topic, and gives the topics that deny each operation."""

        def ask(timeout: float) -> dict[str, Any]:
            asked = self._client.describe_topics(
                TopicCollection([*needed]),
                include_authorized_operations=True,
                request_timeout=timeout,
            )
            return {name: _result(f, f"describe {name}", _MISSING) for name, f in asked.items()}

        refused: dict[str, list[str]] = {}
        for name, topic in self._ask(ask).items():
            allowed = {each.name for each in (topic and topic.authorized_operations) or ()}
            if allowed and allowed.isdisjoint([needed[name], "ALL"]):  # some brokers do not say
                refused.setdefault(needed[name], []).append(name)
        return refused

    def settings(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        """Leaves out a setting that the broker does not show."""
        resources = [ConfigResource(ResourceType.TOPIC, name) for name in names]

        def ask(timeout: float) -> dict[str, Any]:
            asked = self._client.describe_configs(resources, request_timeout=timeout)
            return {r.name: _result(f, f"read the settings of {r.name}") for r, f in asked.items()}

        return {
            name: {key: entry.value for key, entry in entries.items() if entry.value is not None}
            for name, entries in self._ask(ask).items()
        }

    def create(
        self, specs: Collection[TopicSpec], replicas: int | None, *, dry_run: bool = False
    ) -> None:
        """Makes the topics, unless someone else just has, and waits until they can be used."""
        topics = [
            NewTopic(s.name, s.partition_count, replicas or -1, config=dict(s.config))
            for s in specs
        ]

        def ask(_: float) -> None:
            asked = self._client.create_topics(
                topics, validate_only=dry_run, request_timeout=_SECONDS_TO_CHANGE_TOPICS
            )
            for name, future in asked.items():
                _result(future, f"create {name}", (KafkaError.TOPIC_ALREADY_EXISTS,))

        self._ask(ask)
        if not dry_run:
            self._wait_until(lambda: self._are_usable([spec.name for spec in specs]), "appear")

    def delete(self, names: Collection[str]) -> None:
        def ask(_: float) -> None:
            asked = self._client.delete_topics([*names], request_timeout=_SECONDS_TO_CHANGE_TOPICS)
            for name, future in asked.items():
                _result(future, f"delete {name}", _MISSING)

        self._ask(ask)
        self._wait_until(lambda: not self.topics(names), "go")

    def start_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, _EARLIEST)

    def end_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """The true ends, which may lie past an open transaction that holds readers back."""
        return self._offsets(partitions, _LATEST)

    def end_offset(self, partition: Partition) -> int:
        return self.end_offsets([partition])[partition]

    def stable_offsets(self, partitions: Iterable[Partition]) -> dict[Partition, int]:
        """Where the first open transaction begins, or else the end."""
        return self._offsets(partitions, _LATEST, IsolationLevel.READ_COMMITTED)

    def offsets_after(self, partitions: Collection[Partition], moment: int) -> dict[Partition, int]:
        """The first offset with a later timestamp, or else the end."""
        ends, spec = self.end_offsets(partitions), OffsetSpec.for_timestamp(moment + 1)
        found = self._offsets(partitions, spec, least=OFFSET_END)
        return {p: ends[p] if offset == OFFSET_END else offset for p, offset in found.items()}

    def span(self, partition: Partition) -> range:
        return range(self.start_offsets([partition])[partition], self.end_offset(partition))

    def members(self, group: str) -> list[Member]:
        def ask(client: AdminClient, timeout: float) -> Any:
            asked = client.describe_consumer_groups([group], request_timeout=_NEVER)
            unknown = (KafkaError.GROUP_ID_NOT_FOUND,)
            return _result(asked[group], f"describe the group {group}", unknown, timeout)

        described = self._ask_about_group(ask)
        return [
            Member(
                m.client_id,
                m.host,
                [Partition(p.topic, p.partition) for p in m.assignment.topic_partitions],
                m.member_id,
            )
            for m in (described.members if described else ())
        ]

    def committed(self, group: str) -> dict[Partition, int]:
        found = self._group_offsets(group)
        return {Partition(p.topic, p.partition): p.offset for p in found if p.offset >= 0}

    def notes(self, group: str) -> list[str]:
        return [each.metadata for each in self._group_offsets(group) if each.metadata]

    def leave_note(self, group: str, partition: Partition, text: str) -> None:
        """Replaces the text that a group with no members keeps for the partition."""
        self._group_offsets(group, [TopicPartition(*partition, 0, metadata=text)])

    def _group_offsets(self, group: str, changes: list[TopicPartition] | None = None) -> list[Any]:
        request = [ConsumerGroupTopicPartitions(group, changes)]
        doing = f"{'write' if changes else 'read'} the offsets of {group}"

        def ask(client: AdminClient, timeout: float) -> list[Any]:
            call = (
                client.alter_consumer_group_offsets
                if changes
                else client.list_consumer_group_offsets
            )
            asked = call(request, request_timeout=_NEVER)
            found = _result(asked[group], doing, timeout=timeout).topic_partitions
            if error := next((each.error for each in found if each.error), None):
                raise translate(error, doing)
            return list(found)

        return self._ask_about_group(ask)

    def _ask_about_group(self, question: Callable[[AdminClient, float], T]) -> T:
        """A client goes on waiting for a coordinator that has left, so it is not used again."""

        def ask(timeout: float) -> T:
            kept, self._group_client = self._group_client, None
            client = self._connection.admin() if kept is None else kept
            answer = question(client, timeout)
            client.poll(0)
            self._group_client = client
            return answer

        return self._ask(ask)

    def _ask(self, question: Callable[[float], T]) -> T:
        return keep_asking(question, self._retry_seconds, self._stop)

    def _describe(self, names: list[str], timeout: float) -> dict[str, TopicInfo]:
        if not names:
            return {}
        asked = self._client.describe_topics(TopicCollection(names), request_timeout=timeout)
        found = {name: _result(f, f"describe {name}", _MISSING) for name, f in asked.items()}
        return {n: TopicInfo(n, str(t.topic_id), len(t.partitions)) for n, t in found.items() if t}

    def _offsets(
        self,
        partitions: Iterable[Partition],
        spec: OffsetSpec,
        isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
        least: int = 0,
    ) -> dict[Partition, int]:
        request = {TopicPartition(*partition): spec for partition in partitions}

        def ask(timeout: float) -> dict[Partition, int]:
            found = {}
            asked = self._client.list_offsets(
                request, isolation_level=isolation, request_timeout=timeout
            )
            for each, future in asked.items():
                partition = Partition(each.topic, each.partition)
                doing = f"list the offsets of {partition}"
                found[partition] = _result(future, doing).offset
                # If a leader does not reply, its partitions come back with -1001 and no error.
                if found[partition] < least:
                    raise Interrupted(f"could not {doing}: its leader did not answer")
            return found

        return self._ask(ask) if request else {}

    def _are_usable(self, names: Collection[str]) -> bool:
        found = self.topics(names).values()
        self.end_offsets(partition for topic in found for partition in topic.partitions)
        return len(found) == len(names)

    @staticmethod
    def _wait_until(condition: Callable[[], bool], change: str) -> None:
        deadline = time.monotonic() + _SECONDS_TO_CHANGE_TOPICS
        while not condition():
            if time.monotonic() > deadline:
                raise Interrupted(
                    f"the topics did not {change} within {_SECONDS_TO_CHANGE_TOPICS} s"
                )
            time.sleep(0.05)
