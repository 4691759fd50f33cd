"""Starts an app afresh. Only its erasures outlast that."""

import logging
import uuid
from typing import Literal

from dynsim.errors import DynsimError, StateError
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Partition, Record, partition_of
from dynsim.service.admin.forgotten import (
    SECONDS_TO_READ,
    coordinator_progress,
    ends_of,
    erasures_of_other_app,
    input_topics,
    inputs_and_erasures,
    manifest_topic,
)
from dynsim.service.admin.status import list_workers
from dynsim.service.settings import App
from dynsim.service.state.connecting import connect, deadline_check
from dynsim.service.state.erasure import Erasure
from dynsim.service.state.history import deleted_records, describe_losses
from dynsim.service.state.lists_topic import ListsTopic, holds_a_list
from dynsim.service.state.manifest import (
    Manifest,
    ManifestTopic,
    format_record,
    write_manifest,
    write_records,
)
from dynsim.service.state.provisioning import ensure_topics
from dynsim.service.state.spelling import other_app_hint

log = logging.getLogger(__name__)


def losses_of_a_reset(app: App) -> list[str]:
    """What reading the event topics again would not bring back."""
    admin = connect(app)
    old = manifest_topic(app, admin).manifest(skip_damaged=True)
    events, _ = input_topics(app, admin, old, coordinator_progress(app, admin))
    return list(describe_losses(admin, deleted_records(admin, events)))


def reset_app(
    app: App, start_from: Literal["earliest", "latest"], forgotten_from: str | None = None
) -> None:
    """The public topics stay, and old queries are not asked again. It can be repeated if it fails.

    `forgotten_from` names another app on the same event topics, whose erasures hold here too.
    """
    admin, topics = connect(app), app.topics
    _check_it_may_be_reset(app, admin, is_new=forgotten_from is not None)
    stored = manifest_topic(app, admin)
    old, is_sound = _old_manifest(app, admin, stored)
    events, queries, erasures = inputs_and_erasures(app, admin, stored, old)
    if forgotten_from:
        erasures |= erasures_of_other_app(app, admin, forgotten_from)

    if not is_sound:
        admin.delete([topics.manifest])
    ensure_topics(app, admin, [s for s in topics.internal_specs(1) if s.name == topics.manifest])
    kept = stored.erasures().keys() if is_sound else set()
    if new := [each.record(topics.manifest, k) for k, each in erasures.items() if k not in kept]:
        write_records(app, [format_record(app, Erasure.FORMAT), *new])
    passed = [*events, *queries] if start_from == "latest" else queries
    manifest = _next_manifest(admin, old, passed)
    admin.delete([name for name in topics.internal if name != topics.manifest])
    _empty_lists(app, admin)
    write_manifest(app, manifest)
    if erasures:
        log.info("forgotten users who stay gone: %d", len({e.user for e in erasures.values()}))


def _check_it_may_be_reset(app: App, admin: Admin, *, is_new: bool) -> None:
    topics = app.topics
    own = [name for name in topics.public + topics.internal if name.startswith(f"{topics.app_id}.")]
    meant = is_new or app.create_near_names or admin.topics(own)
    if not meant and (hint := other_app_hint(topics, admin)):
        raise DynsimError(
            f"there is no app {topics.app_id}{hint} To prepare a new one, pass --create-topics"
        )
    if workers := list_workers(app, admin):
        raise DynsimError(
            f"stop the app's workers first: {', '.join(worker.worker for worker in workers)} "
            "(one that was killed counts until its session times out)"
        )
    needed = dict.fromkeys(topics.internal, "DELETE") | {topics.manifest: "WRITE"}
    for operation, names in admin.refused(needed | {topics.neighbors: "WRITE"}).items():
        raise DynsimError(
            f"this login lacks the {operation.title()} ACL on {', '.join(names)}. Nothing was "
            "changed. docs/security.md lists the ACLs for dynsim reset"
        )


def _empty_lists(app: App, admin: Admin) -> None:
    """The watch goes with the journal, and its lists would stay, looking as if they were live."""
    lists = ListsTopic(app, admin)
    if (topic := lists.find()) is None:
        return
    has_list: dict[tuple[Partition, bytes | None], bool] = {}
    for messages in lists.read_whole(topic, deadline_check(SECONDS_TO_READ, topic.name)):
        has_list |= {(partition_of(each), each.key()): holds_a_list(each) for each in messages}
    if nulls := [Record(*where, key, None) for (where, key), held in has_list.items() if held]:
        write_records(app, nulls)
        log.warning("emptied %s; to have live lists again, run dynsim watch", topic.name)


def _old_manifest(app: App, admin: Admin, stored: ManifestTopic) -> tuple[Manifest | None, bool]:
    """Also says whether its topic can stay. A damaged one is a reason to reset."""
    try:
        manifest = stored.manifest()
        stored.erasures()
    except StateError as error:
        log.warning(
            "replacing %s, with the erasures that can be read: %s", app.topics.manifest, error
        )
        return stored.manifest(skip_damaged=True), False
    found = admin.topics([app.topics.manifest]).values()
    return manifest, all(topic.partition_count == 1 for topic in found)


def _next_manifest(admin: Admin, old: Manifest | None, passed: list[TopicInfo]) -> Manifest:
    manifest = Manifest(
        incarnation=uuid.uuid4().hex, topic_ids={topic.name: topic.id for topic in passed}
    )
    if old:
        manifest.revision, manifest.earlier_incarnations = (
            old.revision,
            [*old.earlier_incarnations, old.incarnation],
        )
    manifest.skipped_to = {
        manifest.partition_id(p): end for p, end in ends_of(admin, passed).items()
    }
    return manifest
