"""Membership of a consumer group, which decides who works on which partition. It reads no records.

Records come from a separate reader, so that another thread can keep this one polled through a
restore or a join of any length.
"""

import logging
import threading
from dataclasses import dataclass
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaError, TopicPartition

from dynsim.errors import DynsimError
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted, attempting, translate
from dynsim.kafka.records import Partition

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Lease:
    """One unbroken ownership. A partition that goes and comes back has a new lease."""

    partition: Partition
    held: bool = True


class Membership:
    def __init__(
        self, connection: Connection, group: str, topics: list[str], worker: str, *, static: bool
    ) -> None:
        own = {"client.id": worker} | ({"group.instance.id": worker} if static else {})
        self._group = group
        self._consumer = connection.consumer(group, own)
        self._lock = threading.Lock()
        self._leases: dict[Partition, Lease] = {}
        self.joined = False
        self.ids: set[str] = set()  # all that `id` has given
        self.rounds = 0  # of rebalances that it has been through
        self._consumer.subscribe(topics, self._assigned, self._revoked, self._lost)

    def leases(self) -> list[Lease]:
        return list(self._leases.values())

    def id(self) -> str:
        """Its name in the group now. No other process ever has it."""
        with self._lock, attempting(f"read the state of {self._group}"):
            self.ids.add(member := self._consumer.memberid() or "")
        return member

    def metadata(self) -> Any:
        """The generation now. The group refuses a commit that bears an older one."""
        with self._lock, attempting(f"read the state of {self._group}"):
            metadata = self._consumer.consumer_group_metadata()
            member = self._consumer.memberid()
        # A client that has been put out has no member id, and Kafka may let that commit anything.
        if not member or member.encode() not in metadata:
            raise Interrupted(f"this worker is no longer in the group {self._group}")
        return metadata

    def poll(self) -> None:
        with self._lock, attempting(f"stay in {self._group}"):
            events = self._consumer.consume(100, 0)
        for error in filter(None, (event.error() for event in events)):
            if error.fatal() or error.code() in (KafkaError._FATAL, KafkaError.FENCED_INSTANCE_ID):
                raise DynsimError(
                    f"put out of the group {self._group}: {error.str()}; "
                    "each worker needs an --instance-id of its own"
                )
            problem = translate(error, f"stay in {self._group}")
            may_pass = error.code() == KafkaError._UNSUPPORTED_FEATURE  # the client's own guess
            if not isinstance(problem, Interrupted) and not may_pass:
                raise problem
            log.warning("%s", problem)

    def close(self) -> None:
        self._consumer.close()

    def _assigned(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        granted = [Partition(each.topic, each.partition) for each in partitions]
        consumer.incremental_assign([TopicPartition(*each, OFFSET_END) for each in granted])
        consumer.pause(partitions)
        self._leases = self._leases | {partition: Lease(partition) for partition in granted}
        self.joined = True
        self.rounds += 1

    def _revoked(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        gone = {Partition(each.topic, each.partition) for each in partitions}
        for partition in gone & self._leases.keys():
            self._leases[partition].held = False
        self._leases = {key: lease for key, lease in self._leases.items() if lease.held}

    def _lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self.joined = False
        self._revoked(consumer, partitions)
