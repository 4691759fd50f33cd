"""Starts an app afresh. Only its erasures outlast that."""

import contextlib
import dataclasses
import logging
import uuid
from collections.abc import Iterator
from typing import Literal

from dynsim.core.queries import stored_query
from dynsim.errors import DynsimError, InputError, StateError
from dynsim.formats.query_messages import read_query
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Message, Partition, Record, offset_of, partition_of
from dynsim.service.admin.status import list_workers
from dynsim.service.settings import App
from dynsim.service.state.connecting import TIMEOUT_SECONDS, connect, deadline_check
from dynsim.service.state.erasure import ErasedEvents, Erasure
from dynsim.service.state.history import deleted_records, describe_losses
from dynsim.service.state.journal import COORDINATOR_KEY, CoordinatorEntry, Journal
from dynsim.service.state.lists_topic import ListsTopic, holds_a_list
from dynsim.service.state.manifest import (
    Manifest,
    ManifestTopic,
    format_record,
    partition_id,
    write_manifest,
    write_records,
)
from dynsim.service.state.provisioning import ensure_topics
from dynsim.service.state.spelling import other_app_hint
from dynsim.service.topics import Topics

log = logging.getLogger(__name__)

_SECONDS_TO_READ = 600


@dataclasses.dataclass
class _Progress:
    """How far the coordinator got. If the journal is lost, nothing is known."""

    offsets: dict[str, int] | None = None  # by partition id
    unfinished: list[str] = dataclasses.field(default_factory=list)  # users being forgotten

    def has_read(self, topic: TopicInfo) -> bool:
        return partition_id(topic.id, 0) in (self.offsets or ())

    def surely_unread(self, topic_id: str, message: Message) -> bool:
        key = partition_id(topic_id, partition_of(message).number)
        return self.offsets is not None and offset_of(message) >= self.offsets.get(key, 0)


def losses_of_a_reset(app: App) -> list[str]:
    """What reading the event topics again would not bring back."""
    admin = connect(app)
    old = _manifest_topic(app, admin).manifest(skip_damaged=True)
    events, _ = _inputs(app, admin, old, _coordinator_progress(app, admin))
    return list(describe_losses(admin, deleted_records(admin, events)))


def reset_app(
    app: App, start_from: Literal["earliest", "latest"], forgotten_from: str | None = None
) -> None:
    """The public topics stay, and old queries are not asked again. It can be repeated if it fails.

    `forgotten_from` names another app on the same event topics, whose erasures hold here too.
    """
    admin, topics = connect(app), app.topics
    _check_it_may_be_reset(app, admin, is_new=forgotten_from is not None)
    stored = _manifest_topic(app, admin)
    old, is_sound = _old_manifest(app, admin, stored)
    events, queries, erasures = _inputs_and_erasures(app, admin, stored, old)
    if forgotten_from:
        erasures |= _erasures_of_other_app(app, admin, forgotten_from)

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
    for messages in lists.read_whole(topic, deadline_check(_SECONDS_TO_READ, topic.name)):
        has_list |= {(partition_of(each), each.key()): holds_a_list(each) for each in messages}
    if nulls := [Record(*where, key, None) for (where, key), held in has_list.items() if held]:
        write_records(app, nulls)
        log.warning("emptied %s; to have live lists again, run dynsim watch", topic.name)


def _manifest_topic(app: App, admin: Admin) -> ManifestTopic:
    return ManifestTopic(app, admin, deadline_check(TIMEOUT_SECONDS, app.topics.manifest))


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
    manifest.skipped_to = {manifest.partition_id(p): end for p, end in _ends(admin, passed).items()}
    return manifest


def _ends(admin: Admin, topics: list[TopicInfo]) -> dict[Partition, int]:
    return admin.end_offsets(partition for topic in topics for partition in topic.partitions)


def _erasures_of_other_app(app: App, admin: Admin, app_id: str) -> dict[bytes, Erasure]:
    other = dataclasses.replace(app, topics=Topics.of(app_id))
    stored = _manifest_topic(other, admin)
    if (manifest := stored.manifest()) is None:
        hint = other_app_hint(other.topics, admin).replace("--app-id ", "")
        raise DynsimError(f"there is no app {app_id} to take forgotten users from{hint}")
    return _inputs_and_erasures(other, admin, stored, manifest)[2]


def _inputs(
    app: App, admin: Admin, old: Manifest | None, progress: _Progress
) -> tuple[list[TopicInfo], list[TopicInfo]]:
    """The event and query topics include those that the workers were given, and this was not."""
    topics = app.topics
    names = {*topics.inputs, *(old.topic_ids if old else ())} - {*topics.internal}
    inputs = admin.topics(names).values()
    queries = [each for each in inputs if each.name == topics.queries or progress.has_read(each)]
    return [each for each in inputs if each not in queries], queries


def _inputs_and_erasures(
    app: App, admin: Admin, stored: ManifestTopic, old: Manifest | None
) -> tuple[list[TopicInfo], list[TopicInfo], dict[bytes, Erasure]]:
    progress = _coordinator_progress(app, admin)
    events, queries = _inputs(app, admin, old, progress)
    erasures = stored.erasures(skip_damaged=True)
    for erasure in _unrecorded(
        app, admin, events, queries, progress, ErasedEvents(erasures.values())
    ):
        erasures[Erasure.new_key()] = erasure
    return events, queries, erasures


def _coordinator_progress(app: App, admin: Admin) -> _Progress:
    if not admin.topics([app.topics.journal]):
        return _Progress()
    with contextlib.closing(Journal(app, admin)) as journal, contextlib.suppress(StateError):
        journal.catch_up(deadline_check(TIMEOUT_SECONDS, app.topics.journal))
        entry = journal.get(COORDINATOR_KEY, CoordinatorEntry)
        users = [u for each in journal.queries() if (u := stored_query(each.query).erased_user)]
        return _Progress(entry.offsets if entry else None, users)
    return _Progress()


def _unrecorded(
    app: App,
    admin: Admin,
    events: list[TopicInfo],
    queries: list[TopicInfo],
    progress: _Progress,
    recorded: ErasedEvents,
) -> Iterator[Erasure]:
    """Erasures for each `forget` that is still queued, or that left no record."""
    ids = {topic.name: topic.id for topic in (*events, *queries)}
    event_ends, query_ends = _ends(admin, events), _ends(admin, queries)
    queued = dict.fromkeys(progress.unfinished)
    for message, user in _forgets(app, admin, query_ends):
        topic, number = partition_of(message)
        if recorded.covers(user, ids[topic], number, offset_of(message)):
            continue
        sent_at = message.timestamp()[1]
        if sent_at < 0 or progress.surely_unread(ids[topic], message):
            queued[user] = None
        else:
            # Only timestamps are left to say which events came after it.
            yield Erasure.of(user, admin.offsets_after(event_ends, sent_at) | query_ends, ids)
    yield from (Erasure.of(user, event_ends | query_ends, ids) for user in queued)


def _forgets(app: App, admin: Admin, ends: dict[Partition, int]) -> Iterator[tuple[Message, str]]:
    with app.reader(admin.start_offsets(ends)) as reader:
        for batch in reader.read_to(ends, deadline_check(_SECONDS_TO_READ, app.topics.queries)):
            for message in batch:
                _, query = read_query(message.value(), "")
                if not isinstance(query, InputError) and query.erased_user:
                    yield message, query.erased_user
