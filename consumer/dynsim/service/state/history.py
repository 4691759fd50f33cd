"""What an app gets wrong if it reads its event topics from their start."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Partition
from dynsim.service.settings import App
from dynsim.service.state.connecting import deadline_check
from dynsim.service.state.erasure import Erasure
from dynsim.service.state.manifest import Manifest, ManifestTopic
from dynsim.service.state.spelling import other_apps
from dynsim.service.topics import Topics

_SECONDS_FOR_ANOTHER_APP = 3


def _partitions(topics: Iterable[TopicInfo]) -> list[Partition]:
    return [partition for topic in topics for partition in topic.partitions]


def deleted_records(admin: Admin, topics: Iterable[TopicInfo]) -> dict[Partition, int]:
    """How many each partition has lost, where it has lost any."""
    return {p: start for p, start in admin.start_offsets(_partitions(topics)).items() if start}


def never_read(
    admin: Admin, manifest: Manifest, topics: Iterable[TopicInfo]
) -> dict[Partition, int]:
    """Those of the deleted records that the app has passed by."""
    known = (each for each in topics if each.name in manifest.topic_ids)
    deleted = deleted_records(admin, known)
    skipped = {p: manifest.skipped_to.get(manifest.partition_id(p), 0) for p in deleted}
    return {p: count for p, count in skipped.items() if 0 < count <= deleted[p]}


def describe_losses(admin: Admin, lost: Mapping[Partition, int]) -> Iterator[str]:
    for topic in admin.topics(sorted({partition.topic for partition in lost})).values():
        count = sum(lost.get(partition, 0) for partition in topic.partitions)
        total = sum(admin.end_offsets(topic.partitions).values())
        yield (
            f"{topic.name} has lost its oldest records to retention or deletion, so the app is "
            f"missing up to {count:,} of the {total:,} ever written, with their users and items"
        )


def _erasures_of(app: App, admin: Admin, check: Callable[[], None]) -> dict[bytes, Erasure]:
    """Empty, if we may not read that app's topics."""
    check_the_time = deadline_check(_SECONDS_FOR_ANOTHER_APP, "another app's manifest", check)
    with contextlib.suppress(DynsimError):
        if admin.topics([name := app.topics.manifest]) and admin.end_offset(Partition(name, 0)) > 1:
            return ManifestTopic(app, admin, check_the_time).erasures(skip_damaged=True)
    return {}


def describe_lost_erasures(
    app: App,
    manifest: Manifest,
    topics: Collection[TopicInfo],
    own: Collection[bytes],
    check: Callable[[], None],
    remedy: Callable[[str], str],
) -> Iterator[str]:
    """Names each other app that has erased users whose events this one is about to read."""
    admin = Admin(app.connection, _SECONDS_FOR_ANOTHER_APP)
    ends, ids = admin.end_offsets(_partitions(topics)), manifest.topic_ids
    starts = {p: manifest.resume_at(p, None, 0) for p in ends}
    unread = {(ids[p.topic], p.number): start for p, start in starts.items() if start < ends[p]}
    for other in other_apps(app.topics, admin) if unread else ():
        erasures = _erasures_of(replace(app, topics=Topics.of(other)), admin, check)
        users = {
            each.user
            for key, each in erasures.items()
            if key not in own and any(each.end(*where) > start for where, start in unread.items())
        }
        if users:
            yield (
                f"the app {other} has erased {len(users):,} of the users in these event topics, "
                f"and this app will bring them back. To keep them forgotten, {remedy(other)}"
            )
