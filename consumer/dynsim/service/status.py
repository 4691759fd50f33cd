"""A picture of a running app, put together from Kafka alone."""

import contextlib

import msgspec

from dynsim.core import times
from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.client import connect, deadline_check
from dynsim.service.journal import Journal
from dynsim.service.manifest import Manifest, read_manifest
from dynsim.service.settings import App

ROLES = ("router", "owner", "coordinator", "joiner")
PATIENCE_SECONDS = 60


class WorkerStatus(msgspec.Struct):
    worker: str
    host: str
    shards: list[int] = []
    source_partitions: int = 0
    coordinator: bool = False


class ShardStatus(msgspec.Struct):
    shard: int
    worker: str | None
    offsets_since_checkpoint: int


class SourceStatus(msgspec.Struct):
    topic: str
    partitions: int
    lag: int


class QueryStatus(msgspec.Struct):
    query_id: str
    type: str
    stage: str
    seconds: int
    pairs: int


class AppStatus(msgspec.Struct):
    app_id: str
    workers: list[WorkerStatus]
    shards: list[ShardStatus]
    sources: list[SourceStatus]
    queries: list[QueryStatus]


def existing_manifest(app: App, admin: Admin) -> Manifest:
    manifest = read_manifest(app, admin, deadline_check(PATIENCE_SECONDS, app.topics.manifest))
    if manifest is None or manifest.sketch is None:
        raise DynsimError(
            f"the app {app.topics.app_id} has no state yet; check --app-id, or start dynsim run"
        )
    return manifest


def list_workers(app: App, admin: Admin) -> list[WorkerStatus]:
    workers: dict[str, WorkerStatus] = {}
    for role in ROLES:
        for name, host, partitions in admin.members(app.topics.group(role)):
            worker = workers.setdefault(name, WorkerStatus(name, host.lstrip("/")))
            if role == "owner":
                worker.shards = sorted(worker.shards + [each.number for each in partitions])
            worker.source_partitions += len(partitions) * (role == "router")
            worker.coordinator |= role == "coordinator" and bool(partitions)
    return [workers[name] for name in sorted(workers)]


def _shards(app: App, admin: Admin, count: int, workers: list[WorkerStatus]) -> list[ShardStatus]:
    owners = {shard: worker.worker for worker in workers for shard in worker.shards}
    saved = admin.committed(app.topics.group("owner"))
    ends = admin.end_offsets(Partition(app.topics.updates, shard) for shard in range(count))
    return [
        ShardStatus(p.number, owners.get(p.number), max(end - saved.get(p, 0), 0))
        for p, end in sorted(ends.items())
    ]


def _sources(app: App, admin: Admin, manifest: Manifest, journal: Journal) -> list[SourceStatus]:
    names = manifest.topic_ids.keys() - app.topics.internal
    sources = []
    for topic in admin.topics(sorted(names)).values():
        routed = {p: journal.routed_to(manifest.place(p)) for p in topic.partitions}
        if topic.name in app.topics.events or any(at is not None for at in routed.values()):
            ends = admin.end_offsets(routed)
            lag = sum(max(ends[p] - (at or 0), 0) for p, at in routed.items())
            sources.append(SourceStatus(topic.name, topic.partition_count, lag))
    return sources


def _queries(journal: Journal) -> list[QueryStatus]:
    stages = ("waiting for events", "asking shards", "searching")
    return [
        QueryStatus(
            entry.query_id,
            msgspec.json.decode(entry.query)["type"],
            stages[entry.steps_sent],
            (times.now() - entry.arrived) // 1000,
            entry.published,
        )
        for entry in journal.queries()
    ]


def app_status(app: App) -> AppStatus:
    admin = connect(app)
    manifest, workers = existing_manifest(app, admin), list_workers(app, admin)
    with contextlib.closing(Journal(app, admin)) as journal:
        journal.catch_up(deadline_check(PATIENCE_SECONDS, app.topics.journal))
        shards = _shards(app, admin, manifest.shards, workers)
        sources = _sources(app, admin, manifest, journal)
        return AppStatus(app.topics.app_id, workers, shards, sources, _queries(journal))
