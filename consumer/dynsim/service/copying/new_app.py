"""Fills the topics of an app that no worker has run. Its manifest goes last.

The first record marks the app as being copied. So a worker that finds half a copy finds state
without a manifest, and refuses it, while another copy knows that it may clear that away.
"""

import contextlib
import logging
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.events import repack, shards_of
from dynsim.core.native import Bytes
from dynsim.core.recommend.descriptions import Description
from dynsim.core.table import Table
from dynsim.errors import DynsimError, InputError
from dynsim.formats.item_messages import encode_description, item_of_key
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import ANY_PARTITION, PART_BYTES, Partition, Record
from dynsim.kafka.writer import Writer
from dynsim.service.admin.forgotten import SECONDS_TO_READ, ends_of, manifest_topic
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.changelog import HEADER_KEY, ShardHeader, entries_of, is_user_key
from dynsim.service.state.connecting import TIMEOUT_SECONDS, deadline_check
from dynsim.service.state.erasure import Erasure
from dynsim.service.state.journal import COPY_KEY, Journal, RouterEntry, router_key
from dynsim.service.state.manifest import Manifest, format_record, partition_id, write_manifest
from dynsim.service.state.provisioning import ensure_topics

log = logging.getLogger(__name__)

_EXPORTED_BYTES = 4 * PART_BYTES


class NewApp:
    """Making one checks that the app is new, and begins it."""

    def __init__(self, app: App, admin: Admin, config: SketchConfig, shards: int) -> None:
        self._app, self._admin, self._topics = app, admin, app.topics
        self.config, self._shards = config, shards
        self._writer, self._users = Writer(app.connection), Counter[int]()
        self._clear_away_half_a_copy()
        self.found = self._make_topics()

    @property
    def user_count(self) -> int:
        return self._users.total()

    def add_users(self, table: Table) -> None:
        """No user may come twice. The table is of no more use."""
        self._check_the_topic()
        for part in table.export_to_move(_EXPORTED_BYTES):
            homes = shards_of(msgspec.msgpack.decode(part)[::2], self.config.seed, self._shards)
            self._users.update(homes)
            self._writer.write(self._records_of(part, iter(homes)))
            self._writer.flush()

    def add_updates(self, version: int, packed: Bytes) -> None:
        """The workers will apply these to the users, before any event."""
        parts = repack(packed, self.config.seed, self._shards, with_names=self.config.keep_items)
        self._writer.write(
            Record(self._topics.updates, shard, None, bytes([version]) + part)
            for shard, part in enumerate(parts)
            if part
        )

    def add_descriptions(self, rows: list[Description]) -> None:
        if not (rows and self.config.keep_items):
            return
        if not self._topics.items:
            log.warning("descriptions left out, as the app has no topic for them: %d", len(rows))
        else:
            ensure_topics(self._app, self._admin, [spec := self._topics.items_spec()])
            self._writer.write(
                Record(spec.name, ANY_PARTITION, *encode_description(r)) for r in rows
            )

    def items_described(self) -> set[str]:
        """Those of which its topic has a record already, which may be a deletion."""
        topics = self._admin.topics(filter(None, [self._topics.items]))
        ends, items = ends_of(self._admin, [*topics.values()]), set()
        with self._app.reader(self._admin.start_offsets(ends)) as reader:
            for messages in reader.read_to(ends, deadline_check(SECONDS_TO_READ, "descriptions")):
                for message in messages:
                    with contextlib.suppress(InputError):
                        items.add(item_of_key(message.key()))
        return items

    def add_entries(self, entries: Mapping[str, msgspec.Struct]) -> None:
        self._writer.write(self._entry(key, wire.encode(each)) for key, each in entries.items())

    def go_on_from(self, starts: Mapping[Partition, int], clock: int) -> None:
        ids = {p: partition_id(self.found[p.topic].id, p.number) for p in starts}
        self.add_entries({router_key(ids[p]): RouterEntry(at, clock) for p, at in starts.items()})

    def finish(
        self, erasures: Mapping[bytes, Erasure], least_format: int, skipped_to: dict[str, int]
    ) -> Manifest:
        topics = self._topics
        newest = max(least_format, self.config.format, Erasure.FORMAT * bool(erasures))
        headers = (
            wire.encode(ShardHeader(stored_users=self._users[n])) for n in range(self._shards)
        )
        self._writer.write(
            Record(topics.changelog, n, HEADER_KEY, h) for n, h in enumerate(headers)
        )
        self._writer.write([format_record(self._app, newest)] * (newest > wire.FORMAT_VERSION))
        self._writer.write(each.record(topics.manifest, key) for key, each in erasures.items())
        self._writer.flush()
        self._check_the_topic()
        if manifest_topic(self._app, self._admin).manifest():
            raise self._taken()
        ids = {name: self.found[name].id for name in (*topics.inputs, *topics.internal)}
        manifest = Manifest(
            incarnation=uuid.uuid4().hex,
            sketch=self.config,
            shards=self._shards,
            topic_ids=ids,
            skipped_to=skipped_to,
        )
        write_manifest(self._app, manifest)
        self._writer.write([self._entry(COPY_KEY, None)])
        self._writer.flush()
        return manifest

    def _records_of(self, part: bytes, homes: Iterator[int]) -> Iterator[Record]:
        topic = self._topics.changelog
        for key, value in entries_of(part, {}):
            if is_user_key(key):  # further chunks follow their user
                shard = next(homes)
            yield Record(topic, shard, key, value)

    def _entry(self, key: str, value: bytes | None) -> Record:
        return Record(self._topics.journal, 0, key.encode(), value)

    def _journal_keys(self) -> list[str]:
        if not self._admin.topics([self._topics.journal]):
            return []
        with contextlib.closing(Journal(self._app, self._admin)) as journal:
            journal.catch_up(deadline_check(TIMEOUT_SECONDS, self._topics.journal))
            return journal.keys()

    def _clear_away_half_a_copy(self) -> None:
        """The journal stays, so that the mark outlasts a kill in here."""
        topics, admin = self._topics, self._admin
        found, keys = admin.topics(topics.internal), self._journal_keys()
        used = [name for name, topic in found.items() if any(ends_of(admin, [topic]).values())]
        if manifest_topic(self._app, admin).manifest() or (used and COPY_KEY not in keys):
            raise InputError(
                f"the app {topics.app_id} exists already, and is untouched; give another --app-id"
            )
        if not used:
            return
        if not self._app.create_topics:
            raise DynsimError(
                f"an earlier copy did not finish; delete and create {', '.join(used)} again, "
                "or allow it with --create-topics"
            )
        self._writer.write(self._entry(key, None) for key in keys if key != COPY_KEY)
        if others := found.keys() - {topics.journal}:
            admin.delete(others)

    def _make_topics(self) -> dict[str, TopicInfo]:
        topics, specs = self._topics, self._topics.internal_specs(self._shards)
        ensure_topics(self._app, self._admin, [s for s in specs if s.name == topics.journal])
        self._writer.write([self._entry(COPY_KEY, wire.VERSION_BYTE)])
        self._writer.flush()
        found = ensure_topics(self._app, self._admin, specs + topics.public_specs())
        for spec in specs:
            if (count := found[spec.name].partition_count) != spec.partition_count:
                raise InputError(
                    f"{spec.name} has {count} partitions, and needs {spec.partition_count}"
                )
        return found

    def _check_the_topic(self) -> None:
        name = self._topics.changelog
        if self._admin.topics([name], expected=[name]).get(name) != self.found[name]:
            raise self._taken()

    def _taken(self) -> DynsimError:
        return DynsimError(
            f"another copy, a reset or a worker has taken the app {self._topics.app_id} meanwhile"
        )
