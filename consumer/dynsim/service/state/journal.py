"""A compacted topic of where each role but the owner stands.

Group offsets expire, and are not told when a topic is re-created. These do neither. They are
written in the same transactions as the work that they record.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import msgspec
from msgspec import UNSET, UnsetType

from dynsim.core.input.times import SYSTEM_CLOCK, Clock
from dynsim.core.recommend.descriptions import Description
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Message, Partition, Record
from dynsim.service.settings import App
from dynsim.service.state import wire

T = TypeVar("T")

COORDINATOR_KEY, WATCH_KEY, DESCRIPTIONS_KEY = "coordinator", "watch", "descriptions"
_SECONDS_UNTIL_STALE = 5
COPY_KEY = "copy"  # it is there while `dynsim copy` fills the app
_ROUTER, _QUERY, _KEPT = "router/", "query/", "description/"


class RouterEntry(msgspec.Struct):
    offset: int
    clock: int  # the greatest event time that this router had accepted


class JoinerEntry(msgspec.Struct, omit_defaults=True):
    offset: int
    cursor: int  # within the task at that offset
    ahead: dict[int, tuple[int, int]] = {}  # the same two for each query that has got further


class CoordinatorEntry(msgspec.Struct):
    next_query: int = 0
    offsets: dict[str, int] = {}  # by partition id in the queries topic


class JoinEntry(msgspec.Struct):
    """Of a query whose joins are shared out among the workers."""

    FORMAT = 2

    partitions: list[int]  # of the tasks topic: one of each worker's, when the query started
    progress: float = 0
    is_backed_up: bool = False  # so many rows wait to be published that the joiners pause


class BatchMember(msgspec.Struct, array_like=True):
    """One of the queries that a batch answers."""

    query_id: str
    user: str
    published: int = 0
    truncated: bool = False


class QueryEntry(msgspec.Struct):
    """An unfinished query. The rest is rebuilt from the results after `results_from`."""

    HAS_ANY_FORMAT = True

    number: int
    query_id: str
    query: bytes  # as JSON
    arrived: int
    deadline: int
    targets: dict[str, int]  # by partition id: how far the routers must get before it starts
    results_from: int
    block_bytes: int
    steps_sent: int = 0  # rounds of markers or tasks
    published: int = 0
    join: JoinEntry | UnsetType = UNSET  # these two are from format 2
    members: list[BatchMember] | UnsetType = UNSET
    finished: list[int] | UnsetType = UNSET  # from format 3: the members whose rows are all out

    def each_query(self) -> Sequence["QueryEntry | BatchMember"]:
        return self.members or [self]


class WatchEntry(msgspec.Struct):
    """The latest `watch` or `unwatch`, which the watchers follow, and each shard replies to."""

    FORMAT = 2

    query: int
    step: int
    search: bytes | None  # the query as JSON, or None for `unwatch`
    topic_id: str | None  # of the neighbours topic, if there was one
    partition_count: int  # that the topic of that id first had


class ListsEntry(msgspec.Struct):
    """How one shard's live lists stand."""

    FORMAT = 2

    answered: int = -1  # the last query whose lists were all published
    stale_since: int | None = None  # None while they lag by under a second


class DescriptionsEntry(msgspec.Struct):
    """By partition id of the items topic: the bad records before this are in the dead letters."""

    FORMAT = 3

    offsets: dict[str, int] = {}


class KeptDescription(msgspec.Struct):
    """The last good description of an item, which compaction may drop for a later bad one."""

    FORMAT = 3

    offset: int  # of the first bad record after it
    description: Description


def kept_description_key(partition_id: str, item: str) -> str:
    return f"{_KEPT}{partition_id}/{item}"


def lists_key(shard: int) -> str:
    return f"lists/{shard}"


def router_key(partition_id: str) -> str:
    return _ROUTER + partition_id


def joiner_key(partition: int) -> str:
    return f"joiner/{partition}"


def query_key(number: int) -> str:
    return f"{_QUERY}{number}"


class Journal:
    """One thread's copy of the topic."""

    def __init__(self, app: App, admin: Admin, clock: Clock = SYSTEM_CLOCK) -> None:
        self._admin, self._clock = admin, clock
        self._partition = Partition(app.topics.journal, 0)
        self._reader = app.reader(wait_ms=600)
        self._entries: dict[str, bytes] = {}
        self._read_at = -math.inf

    def catch_up(self, check: Callable[[], None]) -> None:
        """Reads all that is committed, and waits for the outcome of what is not yet."""
        span = self._admin.span(self._partition)
        # A copy that has fallen far behind may have missed a tombstone that is now compacted away.
        if self._clock.monotonic() - self._read_at > _SECONDS_UNTIL_STALE:
            self._entries = {}
            self._reader.start(self._partition, span.start)
            self._read_at = self._clock.monotonic()
        for messages in self._reader.read_to({self._partition: span.stop}, check):
            self._absorb(messages)

    def follow_from_end(self) -> None:
        """The copy then has only what changes from now on."""
        self._reader.start(self._partition, self._admin.span(self._partition).stop)

    def poll(self, wait: float = 0) -> bool:
        """Returns whether there was any news."""
        self._absorb(messages := self._reader.read(5000, wait))
        return bool(messages)

    @property
    def position(self) -> int:
        return self._reader.positions[self._partition]

    def keys(self) -> list[str]:
        return list(self._entries)

    def close(self) -> None:
        self._reader.close()

    def get(self, key: str, kind: type[T]) -> T | None:
        return wire.decode(self._entries[key], kind) if key in self._entries else None

    def record(self, key: str, entry: msgspec.Struct | None, version: int = 1) -> Record:
        value = None if entry is None else wire.encode(entry, version)
        return Record(*self._partition, key.encode(), value)

    def routed_to(self, partition_id: str) -> int | None:
        entry = self.get(router_key(partition_id), RouterEntry)
        return entry.offset if entry else None

    def lists(self, shard: int) -> ListsEntry:
        return self.get(lists_key(shard), ListsEntry) or ListsEntry()

    def event_time(self) -> int:
        return max((entry.clock for entry in self._all(_ROUTER, RouterEntry)), default=0)

    def queries(self) -> list[QueryEntry]:
        return sorted(self._all(_QUERY, QueryEntry), key=lambda entry: entry.number)

    def kept_descriptions(self) -> dict[str, KeptDescription]:
        kept = ((key, value) for key, value in self._entries.items() if key.startswith(_KEPT))
        return {key: wire.decode(value, KeptDescription) for key, value in kept}

    def is_backed_up(self, query: int) -> bool:
        entry = self.get(query_key(query), QueryEntry)
        return bool(entry and entry.join and entry.join.is_backed_up)

    def has_ended(self, query: int) -> bool:
        """A query's entry is written before the count that includes it, so a late copy says no."""
        admitted = (self.get(COORDINATOR_KEY, CoordinatorEntry) or CoordinatorEntry()).next_query
        return query < admitted and query_key(query) not in self._entries

    def _all(self, prefix: str, kind: type[T]) -> list[T]:
        return [wire.decode(v, kind) for key, v in self._entries.items() if key.startswith(prefix)]

    def _absorb(self, messages: Iterable[Message]) -> None:
        self._read_at = self._clock.monotonic()
        for message in messages:
            key, value = (message.key() or b"").decode(errors="replace"), message.value()
            if value is None:
                self._entries.pop(key, None)
            else:
                self._entries[key] = value
