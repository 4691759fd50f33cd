"""A picture of a running app, put together from Kafka alone."""

import contextlib
import time
from collections.abc import Callable, Collection, Iterable, Iterator

import msgspec

from dynsim.core.input import times
from dynsim.core.queries import DEFAULT_NEIGHBORS, UsersQuery, stored_query
from dynsim.core.queries.watch import ListsQuery
from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.records import Partition
from dynsim.service.admin.lag import seconds_behind
from dynsim.service.client import Client
from dynsim.service.runtime.upgrade import formats_of
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.connecting import connect, deadline_check, started
from dynsim.service.state.history import describe_losses, never_read
from dynsim.service.state.journal import WATCH_KEY, Journal, QueryEntry, WatchEntry
from dynsim.service.state.manifest import Manifest, ManifestTopic, partition_id
from dynsim.service.topics import ROLES

_SECONDS_FOR_A_NEW_LEADER = 15
_SECONDS_TO_COUNT_AS_HELD = 1
SECONDS_FOR_A_CHECK = 30


class WorkerStatus(msgspec.Struct):
    worker: str
    host: str
    shards: list[int] = []
    source_partitions: int = 0
    coordinator: bool = False
    format: int = wire.FORMAT_VERSION  # the newest that it reads


class ShardStatus(msgspec.Struct):
    shard: int
    worker: str | None
    offsets_since_checkpoint: int | None


class SourceStatus(msgspec.Struct):
    topic: str
    partitions: int
    lag: int | None


class QueryStatus(msgspec.Struct):
    query_id: str
    type: str
    stage: str
    seconds: int
    pairs: int
    percent_done: int | None = None  # of a search of all users


class ListsStatus(msgspec.Struct):
    """Staleness is in whole seconds, and is unknown while some shard has no watcher."""

    topic: str
    options: str
    stage: str
    seconds_stale: int | None


class HeldStatus(msgspec.Struct):
    partition: str
    offset: int


class AppStatus(msgspec.Struct):
    """What could not be learned is None or empty, and `away` says why."""

    app_id: str
    workers: list[WorkerStatus] = []
    shards: list[ShardStatus] = []
    sources: list[SourceStatus] = []
    queries: list[QueryStatus] = []
    held: list[HeldStatus] = []
    away: list[str] = []
    format: int | None = None
    lists: ListsStatus | None = None
    lag_seconds: int | None = None  # the age of the oldest event that is not yet routed
    warnings: list[str] = []


def list_workers(app: App, admin: Admin) -> list[WorkerStatus]:
    workers: dict[str, WorkerStatus] = {}
    for role in ROLES:
        for name, host, partitions, _ in admin.members(app.topics.group(role)):
            worker = workers.setdefault(name, WorkerStatus(name, host.lstrip("/")))
            if role == "owner":
                worker.shards = sorted(worker.shards + [each.number for each in partitions])
            worker.source_partitions += len(partitions) * (role == "router")
            worker.coordinator |= role == "coordinator" and bool(partitions)
    return [workers[name] for name in sorted(workers)]


def _stage(entry: QueryEntry) -> str:
    if entry.steps_sent and isinstance(stored_query(entry.query), ListsQuery):
        return "publishing lists"
    return ("waiting for events", "asking shards", "searching")[min(entry.steps_sent, 2)]


def _options(query: bytes) -> str:
    fields = {"top_k": None} | msgspec.json.decode(query)
    fields["top_k"] = fields["top_k"] or (None if "threshold" in fields else DEFAULT_NEIGHBORS)
    return " ".join(f"{n}={v}" for n, v in fields.items() if v and n not in ("type", "id"))


def _queries(journal: Journal) -> list[QueryStatus]:
    return [
        QueryStatus(
            each.query_id,
            msgspec.json.decode(entry.query)["type"].removesuffix("-batch"),
            _stage(entry),
            (times.now() - entry.arrived) // 1000,
            each.published,
            int(100 * entry.join.progress) if entry.join else None,
        )
        for entry in journal.queries()
        for each in entry.each_query()
    ]


class _Survey:
    """Fills in each part of a status that the brokers can give."""

    def __init__(self, app: App) -> None:
        self._app, self._topics = app, app.topics
        self._admin = connect(app, _SECONDS_FOR_A_NEW_LEADER)
        self._manifest: Manifest | None = None
        self._routed: dict[Partition, int | None] = {}
        self._status = AppStatus(app.topics.app_id)

    def take(self) -> AppStatus:
        with self._trying("the manifest"):
            self._read_manifest()
        with self._trying("the workers"):
            self._list_workers()
        recorded = self._manifest.topic_ids if self._manifest else ()
        found = self._admin.topics(
            sorted({*self._topics.inputs, *self._topics.internal, *recorded})
        )
        with self._trying("the journal"):
            self._read_journal(found.values())
        ends: dict[Partition, int] = {}
        with self._trying("the offsets"):
            ends = self._admin.end_offsets(
                self._led(p for t in found.values() for p in t.partitions)
            )
            self._find_held(ends)
        self._list_sources(found.values(), ends)
        with self._trying("the age of the lag"):
            self._find_lag_seconds(ends)
        with self._trying("the oldest events"):
            self._note_losses(found.values(), ends)
        self._list_shards(found.get(self._topics.updates), ends)
        self._note_brokers(found.keys())
        return self._status

    @contextlib.contextmanager
    def _trying(self, part: str) -> Iterator[None]:
        try:
            yield
        except Interrupted as error:
            self._status.away.append(f"{part}: {error}")

    def _led(self, partitions: Iterable[Partition]) -> set[Partition]:
        return set(partitions) - self._admin.cluster().leaderless

    def _check_for(self, topic: str) -> Callable[[], None]:
        if not self._led([Partition(topic, 0)]):
            raise Interrupted(f"{topic} has no leader")
        return deadline_check(2 * _SECONDS_FOR_A_NEW_LEADER, topic)

    def _read_manifest(self) -> None:
        stored = ManifestTopic(self._app, self._admin, self._check_for(self._topics.manifest))
        self._manifest = started(self._app, self._admin, stored.manifest())
        self._status.format = stored.format()

    def _list_workers(self) -> None:
        workers = list_workers(self._app, self._admin)
        formats = formats_of(self._app, self._admin, (each.worker for each in workers))
        for each in workers:
            each.format = formats[each.worker]
        self._status.workers = workers

    def _read_journal(self, topics: Iterable[TopicInfo]) -> None:
        with contextlib.closing(Journal(self._app, self._admin)) as journal:
            journal.catch_up(self._check_for(self._topics.journal))
            self._status.queries = _queries(journal)
            self._routed = {
                partition: journal.routed_to(partition_id(topic.id, partition.number))
                for topic in topics
                for partition in topic.partitions
            }
            self._status.lists = self._lists(journal)

    def _lists(self, journal: Journal) -> ListsStatus | None:
        if not (order := journal.get(WATCH_KEY, WatchEntry)) or not self._manifest:
            return None
        entries, now = list(map(journal.lists, range(self._manifest.shards))), times.now()
        is_complete = all(each.answered >= order.query for each in entries)
        if not order.search and is_complete:
            return None
        stage = "live" if is_complete else "starting" if order.search else "stopping"
        watchers = self._admin.members(self._topics.group("watcher"))
        is_known = sum(len(each.partitions) for each in watchers) >= len(entries)
        seconds = max(now - min(each.stale_since or now for each in entries), 0) // 1000
        options = _options(order.search) if order.search else ""
        return ListsStatus(self._topics.neighbors, options, stage, seconds if is_known else None)

    def _find_held(self, ends: dict[Partition, int]) -> None:
        """Ordinary transactions come and go, so this takes a second look."""
        first = {p: at for p, at in self._admin.stable_offsets(ends).items() if at < ends[p]}
        time.sleep(_SECONDS_TO_COUNT_AS_HELD if first else 0)
        still = self._admin.stable_offsets(first).items() & first.items()
        self._status.held = [HeldStatus(str(partition), at) for partition, at in sorted(still)]

    def _list_sources(self, topics: Iterable[TopicInfo], ends: dict[Partition, int]) -> None:
        for topic in topics:
            routed = {partition: self._routed.get(partition) for partition in topic.partitions}
            if topic.name in self._topics.events or any(at is not None for at in routed.values()):
                lag = None
                if self._routed and routed.keys() <= ends.keys():
                    lag = sum(max(ends[p] - (at or 0), 0) for p, at in routed.items())
                self._status.sources.append(SourceStatus(topic.name, topic.partition_count, lag))

    def _find_lag_seconds(self, ends: dict[Partition, int]) -> None:
        if all(each.lag is not None for each in self._status.sources):
            names = {each.topic for each in self._status.sources}
            routed = {p: self._routed[p] or 0 for p in ends if p.topic in names}
            self._status.lag_seconds = seconds_behind(self._app, self._admin, routed)

    def _note_losses(self, topics: Iterable[TopicInfo], ends: dict[Partition, int]) -> None:
        names = {each.topic for each in self._status.sources}
        led = [t for t in topics if t.name in names and ends.keys() >= set(t.partitions)]
        if self._manifest:
            lost = never_read(self._admin, self._manifest, led)
            self._status.warnings += describe_losses(self._admin, lost)

    def _list_shards(self, updates: TopicInfo | None, ends: dict[Partition, int]) -> None:
        owners = {shard: each.worker for each in self._status.workers for shard in each.shards}
        unsaved = {}
        with self._trying("the checkpoints"):
            saved = self._admin.committed(self._topics.group("owner"))
            unsaved = {p: max(end - saved.get(p, 0), 0) for p, end in ends.items()}
        self._status.shards = [
            ShardStatus(p.number, owners.get(p.number), unsaved.get(p))
            for p in (updates.partitions if updates else ())
        ]

    def _note_brokers(self, names: Collection[str]) -> None:
        cluster = self._admin.cluster()
        notes = [f"broker {number} is down" for number in cluster.brokers_away]
        if leaderless := sorted(each for each in cluster.leaderless if each.topic in names):
            notes.append(f"no leader: {', '.join(map(str, leaderless))}")
        self._status.away[:0] = notes


def app_status(app: App) -> AppStatus:
    return _Survey(app).take()


def check_it_answers(app: App, status: AppStatus) -> None:
    """Raises unless a real query, which needs every router and every shard, gets its answer."""
    if not status.workers and not status.away:
        raise DynsimError(f"a query would not be answered: the app {status.app_id} has no worker")
    try:
        Client(app, SECONDS_FOR_A_CHECK).ask(UsersQuery())
    except DynsimError as error:
        raise DynsimError(f"a query would not be answered: {error}") from None
