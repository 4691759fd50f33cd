"""Finds all whom an app has forgotten or is about to, so that they stay gone in another life."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Self

from dynsim.core.queries import stored_query
from dynsim.errors import DynsimError, InputError, StateError
from dynsim.formats.query_messages import read_query
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Message, Partition, offset_of, partition_of
from dynsim.service.settings import App
from dynsim.service.state.connecting import TIMEOUT_SECONDS, deadline_check
from dynsim.service.state.erasure import ErasedEvents, Erasure
from dynsim.service.state.journal import COORDINATOR_KEY, CoordinatorEntry, Journal
from dynsim.service.state.manifest import (
    Manifest,
    ManifestTopic,
    partition_id,
)
from dynsim.service.state.spelling import other_app_hint
from dynsim.service.topics import Topics

SECONDS_TO_READ = 600


@dataclasses.dataclass
class QueryProgress:
    """How far the coordinator got. If the journal is lost, nothing is known."""

    offsets: dict[str, int] | None = None  # by partition id
    unfinished: list[str] = dataclasses.field(default_factory=list)  # users being forgotten

    @classmethod
    def in_journal(cls, journal: Journal) -> Self:
        entry = journal.get(COORDINATOR_KEY, CoordinatorEntry)
        users = [u for each in journal.queries() if (u := stored_query(each.query).erased_user)]
        return cls(entry.offsets if entry else None, users)

    def has_read(self, topic: TopicInfo) -> bool:
        return partition_id(topic.id, 0) in (self.offsets or ())

    def surely_unread(self, topic_id: str, message: Message) -> bool:
        key = partition_id(topic_id, partition_of(message).number)
        return self.offsets is not None and offset_of(message) >= self.offsets.get(key, 0)


def manifest_topic(app: App, admin: Admin) -> ManifestTopic:
    return ManifestTopic(app, admin, deadline_check(TIMEOUT_SECONDS, app.topics.manifest))


def ends_of(admin: Admin, topics: list[TopicInfo]) -> dict[Partition, int]:
    return admin.end_offsets(partition for topic in topics for partition in topic.partitions)


def erasures_of_other_app(app: App, admin: Admin, app_id: str) -> dict[bytes, Erasure]:
    other = dataclasses.replace(app, topics=Topics.of(app_id))
    stored = manifest_topic(other, admin)
    if (manifest := stored.manifest()) is None:
        hint = other_app_hint(other.topics, admin).replace("--app-id ", "")
        raise DynsimError(f"there is no app {app_id} to take forgotten users from{hint}")
    return inputs_and_erasures(other, admin, stored, manifest)[2]


def input_topics(
    app: App, admin: Admin, old: Manifest | None, progress: QueryProgress
) -> tuple[list[TopicInfo], list[TopicInfo]]:
    """The event and query topics include those that the workers were given, and this was not."""
    topics = app.topics
    names = {*topics.inputs, *(old.topic_ids if old else ())} - {*topics.internal}
    inputs = admin.topics(names).values()
    queries = [each for each in inputs if each.name == topics.queries or progress.has_read(each)]
    return [each for each in inputs if each not in queries], queries


def inputs_and_erasures(
    app: App, admin: Admin, stored: ManifestTopic, old: Manifest | None
) -> tuple[list[TopicInfo], list[TopicInfo], dict[bytes, Erasure]]:
    progress = coordinator_progress(app, admin)
    events, queries = input_topics(app, admin, old, progress)
    erasures = stored.erasures(skip_damaged=True)
    for erasure in _unrecorded(
        app, admin, events, queries, progress, ErasedEvents(erasures.values())
    ):
        erasures[Erasure.new_key()] = erasure
    return events, queries, erasures


def coordinator_progress(app: App, admin: Admin) -> QueryProgress:
    if not admin.topics([app.topics.journal]):
        return QueryProgress()
    with contextlib.closing(Journal(app, admin)) as journal, contextlib.suppress(StateError):
        journal.catch_up(deadline_check(TIMEOUT_SECONDS, app.topics.journal))
        return QueryProgress.in_journal(journal)
    return QueryProgress()


def _unrecorded(
    app: App,
    admin: Admin,
    events: list[TopicInfo],
    queries: list[TopicInfo],
    progress: QueryProgress,
    recorded: ErasedEvents,
) -> Iterator[Erasure]:
    """Erasures for each `forget` that is still queued, or that left no record."""
    ids = {topic.name: topic.id for topic in (*events, *queries)}
    event_ends, query_ends = ends_of(admin, events), ends_of(admin, queries)
    queued = dict.fromkeys(progress.unfinished)
    for message, user in forgets(app, admin, query_ends):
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


def forgets(
    app: App,
    admin: Admin,
    ends: dict[Partition, int],
    starts: Mapping[Partition, int] | None = None,
) -> Iterator[tuple[Message, str]]:
    earliest = admin.start_offsets(ends)
    with app.reader({p: max(at, (starts or earliest)[p]) for p, at in earliest.items()}) as reader:
        for batch in reader.read_to(ends, deadline_check(SECONDS_TO_READ, app.topics.queries)):
            for message in batch:
                _, query = read_query(message.value(), "")
                if not isinstance(query, InputError) and query.erased_user:
                    yield message, query.erased_user
