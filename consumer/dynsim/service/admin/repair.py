"""Goes on without records that are gone, if an operator chooses to."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from dynsim.errors import StateError
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.changelog import HEADER_KEY, ShardHeader
from dynsim.service.state.changelog_reader import ChangelogReader
from dynsim.service.state.connecting import (
    TIMEOUT_SECONDS,
    connect,
    deadline_check,
    existing_manifest,
)
from dynsim.service.state.journal import COORDINATOR_KEY, CoordinatorEntry, Journal
from dynsim.service.state.manifest import Manifest, write_manifest


class GapPlan(NamedTuple):
    manifest: Manifest
    losses: list[str]


def _checkpoint_position(app: App, changelog: ChangelogReader, shard: int) -> int:
    header = None
    for part in changelog.read_on(shard, 0, deadline_check(3600, app.topics.changelog)):
        header = dict(part.entries).get(HEADER_KEY, header)
    return wire.decode(header, ShardHeader).position if header else 0


def _recorded_positions(
    app: App, admin: Admin, manifest: Manifest, spans: dict[Partition, range]
) -> Iterator[tuple[Partition, int | None]]:
    with (
        contextlib.closing(Journal(app, admin)) as journal,
        contextlib.closing(ChangelogReader(app, admin)) as changelog,
    ):
        journal.catch_up(deadline_check(TIMEOUT_SECONDS, app.topics.journal))
        coordinator = journal.get(COORDINATOR_KEY, CoordinatorEntry) or CoordinatorEntry()
        for partition in spans:
            key = manifest.partition_id(partition)
            if partition.topic == app.topics.updates:
                yield partition, _checkpoint_position(app, changelog, partition.number)
            else:
                yield partition, coordinator.offsets.get(key, journal.routed_to(key))


def plan_gaps(app: App) -> GapPlan:
    """Finds what is gone. Nothing changes until `accept_gaps`."""
    admin, topics = connect(app), app.topics
    manifest = existing_manifest(app, admin)
    internal = admin.topics(topics.internal, expected=topics.internal)
    manifest.check_same_topics(topics.internal, internal, ())
    names = [name for name in manifest.topic_ids if name not in topics.internal] + [topics.updates]
    found, losses = admin.topics(names, expected=names), []
    for name in names:
        if name not in found or found[name].id != manifest.topic_ids[name]:
            losses.append(f"{name}: whatever was unread when the old topic was deleted")
            found.pop(name, None)
            del manifest.topic_ids[name]  # the next worker records the new one
    spans = {p: admin.span(p) for topic in found.values() for p in topic.partitions}
    for partition, recorded in _recorded_positions(app, admin, manifest, spans):
        span = spans[partition]
        position = manifest.resume_at(partition, recorded, span.start)
        if position > span.stop:
            raise StateError(
                f"{partition} has lost records that were already read; run dynsim reset"
            )
        if position < span.start:
            losses.append(f"{partition}: offsets {position:,} to {span.start - 1:,}")
            manifest.skipped_to[manifest.partition_id(partition)] = span.start
    return GapPlan(manifest, losses)


def accept_gaps(app: App, plan: GapPlan) -> None:
    write_manifest(app, plan.manifest)
