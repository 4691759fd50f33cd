"""What a `forget` leaves behind, so that reading the event topics again brings nobody back."""

import hashlib
import uuid
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import msgspec

from dynsim.kafka.records import Partition, Record
from dynsim.service.state import wire

ERASURE_PREFIX = b"erasure/"


def _digest(user: object) -> bytes:
    return hashlib.blake2s(str(user).encode(), digest_size=16).digest()


class Erasure(msgspec.Struct, frozen=True):
    """A user's events, and `forget` queries, are done with up to these offsets."""

    FORMAT: ClassVar[int] = 2

    user: bytes  # a hash of the id
    ends: dict[str, list[int]]  # by topic id, and then by partition

    @classmethod
    def of(cls, user: str, ends: Mapping[Partition, int], topic_ids: Mapping[str, str]) -> Self:
        """`ends` must have every partition of each topic that it has."""
        by_topic: dict[str, list[int]] = {}
        for partition, end in sorted(ends.items()):
            by_topic.setdefault(topic_ids[partition.topic], []).append(end)
        return cls(_digest(user), by_topic)

    @staticmethod
    def new_key() -> bytes:
        return ERASURE_PREFIX + uuid.uuid4().bytes

    def record(self, topic: str, key: bytes | None = None) -> Record:
        return Record(topic, 0, key or self.new_key(), wire.encode(self))

    def end(self, topic_id: str, partition: int) -> int:
        ends = self.ends.get(topic_id, ())
        return ends[partition] if partition < len(ends) else 0

    def is_spent(self, starts: Mapping[tuple[str, int], int]) -> bool:
        """Whether retention has taken all that it covers. `starts` is by topic id and partition."""
        return all(
            end <= starts.get((topic_id, partition), 0)
            for topic_id, ends in self.ends.items()
            for partition, end in enumerate(ends)
        )


class ErasedEvents:
    """All of an app's erasures."""

    def __init__(self, erasures: Iterable[Erasure]) -> None:
        self._by_user: dict[bytes, list[Erasure]] = defaultdict(list)
        self._last_ends: dict[tuple[str, int], int] = {}
        for erasure in erasures:
            self._by_user[erasure.user].append(erasure)
            for topic_id, ends in erasure.ends.items():
                for partition, end in enumerate(ends):
                    last = self.last_end(topic_id, partition)
                    self._last_ends[topic_id, partition] = max(end, last)

    def __bool__(self) -> bool:
        return bool(self._by_user)

    def last_end(self, topic_id: str, partition: int) -> int:
        """No erasure covers this offset, or a later one."""
        return self._last_ends.get((topic_id, partition), 0)

    def names_any(self, users: Iterable[object]) -> bool:
        return not self._by_user.keys().isdisjoint(map(_digest, set(users)))

    def covers(self, user: str, topic_id: str, partition: int, offset: int) -> bool:
        erasures = self._by_user.get(_digest(user), ())
        return any(offset < erasure.end(topic_id, partition) for erasure in erasures)
