"""Makes sure that an app's topics exist, are safe, and suit this worker's settings."""

import logging
import uuid
from collections.abc import Callable, Collection

from dynsim.errors import DynsimError, StateError
from dynsim.kafka.admin import Admin, TopicInfo, TopicSpec
from dynsim.service.settings import App, WorkerSettings
from dynsim.service.state import history
from dynsim.service.state.erasure import ErasedEvents
from dynsim.service.state.event_form import EventForm
from dynsim.service.state.items_topic import provide_items_topic
from dynsim.service.state.manifest import (
    Manifest,
    ManifestTopic,
    format_record,
    write_manifest,
    write_records,
)
from dynsim.service.state.provisioning import ensure_topics, warn_of_few_copies
from dynsim.service.state.spelling import other_app_hint
from dynsim.service.topics import DEFAULT_SHARDS, Topics, TopicSettings, unsafe_settings

log = logging.getLogger(__name__)

_CHECKPOINTS_RETAINED = 20


def _checked_settings(
    settings: WorkerSettings, admin: Admin, specs: list[TopicSpec]
) -> TopicSettings:
    topics = settings.app.topics
    actual = admin.settings(spec.name for spec in specs)
    least_retention = dict.fromkeys(topics.internal, 2 * settings.queries.timeout_ms)
    least_retention[topics.updates] = max(
        least_retention[topics.updates], _CHECKPOINTS_RETAINED * settings.checkpoint_interval_ms
    )
    problems = [
        problem
        for spec in specs
        if spec.name not in topics.inputs
        for problem in unsafe_settings(spec, actual[spec.name], least_retention.get(spec.name))
    ]
    if problems:
        raise StateError(
            f"unsafe topic settings: {'; '.join(problems)}. The state is untouched. "
            "Change them with kafka-configs --alter"
        )
    return actual


def _warn_of_risks(settings: WorkerSettings, admin: Admin, actual: TopicSettings) -> None:
    for name in settings.app.topics.events:
        compacted = "compact" in actual[name].get("cleanup.policy", "")
        if compacted and not settings.events.mapping.reads_key:
            log.warning(
                "%s is compacted: that loses events unless its key names user and item", name
            )
    warn_of_few_copies(admin, actual)


def _check_partition_counts(topics: Topics, shards: int, found: dict[str, TopicInfo]) -> None:
    for spec in topics.internal_specs(shards):
        if (count := found[spec.name].partition_count) != spec.partition_count:
            raise StateError(
                f"{spec.name} has {count} partitions, and needs {spec.partition_count}: an app's "
                "number of shards is fixed. The state is untouched. To change it, "
                f"{topics.ways_to_change_settings}"
            )


def _check_topic_ids(names: Collection[str], found: dict[str, TopicInfo]) -> None:
    """A broker that has no topic ids gives every topic the same one."""
    if len({found[name].id for name in names}) < len(names):
        raise DynsimError(
            "this broker gives topics no ids, so the positions in several event topics cannot be "
            "told apart; use one event topic, or Kafka 2.8 or later"
        )


def _holds_state(app: App, admin: Admin) -> bool:
    found = admin.topics([app.topics.journal, app.topics.updates, app.topics.changelog]).values()
    return any(admin.end_offsets(p for topic in found for p in topic.partitions).values())


def _shard_count(settings: WorkerSettings, admin: Admin, manifest: Manifest | None) -> int:
    if manifest and manifest.sketch:
        manifest.check_same_settings(settings.sketch, settings.shards, settings.app.topics)
        return manifest.shards
    made = admin.topics([settings.app.topics.updates]).values()
    return settings.shards or next((topic.partition_count for topic in made), DEFAULT_SHARDS)


def open_app(
    settings: WorkerSettings, admin: Admin, check: Callable[[], None]
) -> tuple[Manifest, ErasedEvents]:
    """The first worker to start writes the manifest."""
    app, topics = settings.app, settings.app.topics
    tracked = [*topics.inputs, *topics.internal]
    while True:
        # In this order, since a worker writes the manifest before any state.
        had_state = _holds_state(app, admin)
        stored = ManifestTopic(app, admin, check)
        manifest = stored.manifest()
        if manifest is None and had_state:
            raise StateError(
                "the app has state but no manifest: a dynsim copy into it has not finished, or "
                f"the topic {topics.manifest} was deleted or re-created. The state is untouched. "
                "Let the copy end or run it again, or run dynsim reset to start afresh"
            )
        if manifest:
            existing = admin.topics(tracked, expected=manifest.topic_ids)
            manifest.check_same_topics(tracked, existing, topics.inputs)
        shards = _shard_count(settings, admin, manifest)
        specs = topics.public_specs() + topics.internal_specs(shards)
        found = ensure_topics(app, admin, specs)
        _check_partition_counts(topics, shards, found)
        _check_topic_ids(topics.events, found)
        actual = _checked_settings(settings, admin, specs)
        if manifest and manifest.sketch and all(name in manifest.topic_ids for name in tracked):
            _warn_of_risks(settings, admin, actual)
            for name in sorted(manifest.topic_ids.keys() - {*tracked}):
                log.warning(
                    "the app was set up to read %s too, which this worker is not told to", name
                )
            if settings.sketch.keep_items and topics.items:
                provide_items_topic(app, admin)
            lost = history.never_read(admin, manifest, (found[name] for name in topics.events))
            for loss in history.describe_losses(admin, lost):
                log.warning("%s", loss)
            return manifest, ErasedEvents(stored.erasures().values())
        if manifest is None and (hint := other_app_hint(topics, admin)):
            log.warning("starting a new app, %s%s", topics.app_id, hint)
        draft = manifest or Manifest(incarnation=uuid.uuid4().hex)
        new = [found[name] for name in topics.events if name not in draft.topic_ids]
        draft.sketch, draft.shards = settings.sketch, shards
        draft.topic_ids = draft.topic_ids | {name: found[name].id for name in tracked}
        for partition, start in history.deleted_records(admin, new).items():
            draft.skipped_to[draft.partition_id(partition)] = start
        for doubt in history.describe_lost_erasures(
            app, draft, new, stored.erasures(), check, topics.ways_to_inherit
        ):
            log.warning("%s", doubt)
        if settings.sketch.format > stored.format():
            write_records(app, [format_record(app, settings.sketch.format)])
        EventForm.of_worker(settings).announce(app, admin)  # before a waiting server can start
        write_manifest(app, draft)
