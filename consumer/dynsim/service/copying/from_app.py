"""Copies a running app, one shard at a time.

Each shard is taken as it stands when its turn comes. The updates that came to it since, up to one
cut through all shards, go to the new app's own updates. Its routers go on from that cut.
"""

import contextlib
import dataclasses
import logging
from collections.abc import Iterator, Sequence

from dynsim.core.config import SketchConfig
from dynsim.core.engine import Progress
from dynsim.core.events import EventBatch, pack
from dynsim.core.input.times import SYSTEM_CLOCK
from dynsim.core.table import Table
from dynsim.errors import InputError
from dynsim.kafka.errors import OffsetGone
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Message, Partition, offset_of, partition_of
from dynsim.service.admin.forgotten import (
    QueryProgress,
    coordinator_progress,
    ends_of,
    forgets,
    input_topics,
    inputs_and_erasures,
    manifest_topic,
)
from dynsim.service.copying.cut import quiet_moment
from dynsim.service.copying.new_app import NewApp
from dynsim.service.replica.checkpoints import Checkpoints
from dynsim.service.replica.replica import apply_update
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.changelog_reader import ChangelogReader
from dynsim.service.state.connecting import connect, started
from dynsim.service.state.erasure import Erasure
from dynsim.service.state.event_form import EventForm
from dynsim.service.state.items_topic import ItemsTopic
from dynsim.service.state.journal import Journal
from dynsim.service.topics import Topics

log = logging.getLogger(__name__)


def _never() -> None:
    """A long read says what holds it up, and Ctrl-C ends it."""


class AppCopy:
    """Making one only looks at the source. `config` and `shards` are the source's."""

    def __init__(self, source_id: str, target: App) -> None:
        self._target, self._admin = target, connect(target)
        source = dataclasses.replace(target, topics=Topics.of(source_id))
        self._manifest = started(
            source, self._admin, manifest_topic(source, self._admin).manifest()
        )
        assert self._manifest.sketch is not None
        self.config, self.shards = self._manifest.sketch, self._manifest.shards
        form = EventForm.announced(source, self._admin)
        items_topic = form.items_topic if form else None
        self._source = dataclasses.replace(source, topics=Topics.of(source_id, items=items_topic))
        self._check_the_topics()

    def run(self, config: SketchConfig, shards: int, progress: Progress) -> int:
        """Returns the number of users that it wrote."""
        source, admin = self._source, self._admin
        new = NewApp(self._target, admin, config, shards)
        with (
            contextlib.closing(Journal(source, admin)) as journal,
            # One for all shards: each new client's threads would keep a heap of their own.
            contextlib.closing(ChangelogReader(source, admin)) as changelog,
            source.reader() as reader,
        ):
            taken_to = {}
            for shard in range(self.shards):
                partition = Partition(source.topics.updates, shard)
                taken_to[partition] = self._copy_shard(partition, new, changelog, reader)
                progress((shard + 1) / (self.shards + 1))
            cut = quiet_moment(admin, journal, Partition(source.topics.journal, 0), [*taken_to])
            for partition, start in taken_to.items():
                for message in _between(reader, partition, start, cut[partition]):
                    self._pass_on(message, new)
            self._finish(journal, new)
        return new.user_count

    def _check_the_topics(self) -> None:
        source, target = self._source, self._target.topics
        progress = coordinator_progress(source, self._admin)
        read = [
            each.name for each in input_topics(source, self._admin, self._manifest, progress)[0]
        ]
        read = [name for name in read if name in self._manifest.topic_ids]
        if set(read).isdisjoint(target.events):
            raise InputError(
                f"the new app must go on in the same events; give --events-topic {','.join(read)}"
            )
        for name in sorted(set(read) - set(target.events)):
            log.warning("%s has read %s, and the new app will not", source.topics.app_id, name)
        self._check_nothing_was_replaced()

    def _check_nothing_was_replaced(self) -> None:
        events = self._target.topics.events
        names = [
            name
            for name in (*events, *self._source.topics.internal)
            if name in self._manifest.topic_ids
        ]
        self._manifest.check_same_topics(names, self._admin.topics(names, expected=names), events)

    def _copy_shard(
        self, partition: Partition, new: NewApp, changelog: ChangelogReader, reader: Reader
    ) -> int:
        """Returns where in its updates the state stood."""
        checkpoints = Checkpoints(lambda: Table(new.config))
        for _ in checkpoints.load(changelog, [partition.number], _never):
            continue
        start = self._manifest.resume_at(partition, checkpoints.positions[0], 0)
        end = max(self._admin.end_offset(partition), start)
        for message in _between(reader, partition, start, end):
            apply_update(checkpoints.table, message)
        new.add_users(checkpoints.table)
        return end

    def _pass_on(self, message: Message, new: NewApp) -> None:
        if message.key() == wire.MARKER_KEY:
            _erase(wire.Marker.decode(message.value()).request.erased_users, new)
        else:
            packed = wire.body_of(value := message.value() or b"", wire.NEWEST_FORMAT)
            new.add_updates(value[0], packed)

    def _copy_descriptions(self, journal: Journal, new: NewApp) -> None:
        if not new.config.keep_items:
            return
        kept = journal.kept_descriptions()
        if self._source.topics.items == self._target.topics.items:
            new.add_entries(kept)
            return
        with contextlib.closing(
            ItemsTopic(self._source, self._admin, SYSTEM_CLOCK, self.config.seed, kept)
        ) as topic:
            ends = topic.ends()
            while not topic.has_read(ends):
                topic.read(0.05)
        new.add_descriptions(topic.descriptions.rows())

    def _finish(self, journal: Journal, new: NewApp) -> None:
        """The journal is as of the cut. A `forget` that had not ended by then counts here too."""
        source, admin, manifest, target = (
            self._source,
            self._admin,
            self._manifest,
            self._target.topics,
        )
        earliest = admin.start_offsets(
            p for name in target.events for p in new.found[name].partitions
        )
        starts = dict(earliest)
        for partition in (each for each in earliest if each.topic in manifest.topic_ids):
            routed = journal.routed_to(manifest.partition_id(partition))
            starts[partition] = manifest.resume_at(partition, routed, earliest[partition])
            if starts[partition] < earliest[partition]:
                raise OffsetGone(partition, starts[partition])
        new.go_on_from(starts, journal.event_time())

        progress = QueryProgress.in_journal(journal)
        events, queries = input_topics(source, admin, manifest, progress)
        scanned_to, stored = ends_of(admin, queries), manifest_topic(source, admin)
        erasures = inputs_and_erasures(source, admin, stored, manifest)[2]

        # That scan was long, so what was sent meanwhile is read last.
        self._copy_descriptions(journal, new)
        query_ends = ends_of(admin, queries)
        ends, ids = ends_of(admin, events) | query_ends, {t.name: t.id for t in events + queries}
        read_to = {
            p: manifest.resume_at(p, (progress.offsets or {}).get(manifest.partition_id(p)), 0)
            for p in query_ends
        }
        _erase(progress.unfinished, new)
        for message, user in forgets(source, admin, query_ends, read_to):
            _erase([user], new)
            if offset_of(message) >= scanned_to[partition_of(message)]:
                erasures[Erasure.new_key()] = Erasure.of(user, ends, ids)

        event_ids = {manifest.partition_id(p) for p in starts if p.topic in manifest.topic_ids}
        skipped_to = {key: at for key, at in manifest.skipped_to.items() if key in event_ids}
        skipped_to |= {
            manifest.partition_id(p): at
            for p, at in query_ends.items()
            if p.topic == target.queries
        }
        self._check_nothing_was_replaced()
        new.finish(erasures, stored.format(), skipped_to)


def _between(reader: Reader, partition: Partition, start: int, end: int) -> Iterator[Message]:
    if start < end:
        reader.start(partition, start)
        for messages in reader.read_to({partition: end}, _never):
            yield from (each for each in messages if offset_of(each) < end)
        reader.stop(partition)


def _erase(users: Sequence[str], new: NewApp) -> None:
    for user in users:
        new.add_updates(new.config.format, pack(EventBatch.clearing([user]), new.config.seed, 1)[0])
