"""What all of an app's workers must agree on, kept in a topic of its own."""

import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.errors import StateError
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.records import Partition, Record
from dynsim.kafka.writer import Writer
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.erasure import ERASURE_PREFIX, Erasure
from dynsim.service.topics import Topics

T = TypeVar("T")

FORMAT_KEY = b"format"


def partition_id(topic_id: str, number: int) -> str:
    return f"{topic_id}/{number}"


class Manifest(msgspec.Struct, kw_only=True):
    """A manifest with no `sketch` was left by a reset, for the next worker to complete."""

    HAS_ANY_FORMAT = True  # that of its `sketch`

    revision: int = 0
    # Each reset starts a new incarnation of the app. A state directory belongs to one.
    incarnation: str = msgspec.field(name="life")
    earlier_incarnations: list[str] = msgspec.field(default_factory=list, name="earlier_lives")
    sketch: SketchConfig | None = None
    shards: int = 0
    topic_ids: dict[str, str] = {}
    # By partition id: the app goes on without the offsets below these.
    skipped_to: dict[str, int] = msgspec.field(default_factory=dict, name="floors")

    def partition_id(self, partition: Partition) -> str:
        """Names a partition by its topic's id, so that a re-created topic has new positions."""
        return partition_id(self.topic_ids[partition.topic], partition.number)

    def resume_at(self, partition: Partition, recorded: int | None, earliest: int) -> int:
        skipped_to = self.skipped_to.get(self.partition_id(partition))
        known = [offset for offset in (recorded, skipped_to) if offset is not None]
        return max(known, default=earliest)

    def check_same_settings(self, sketch: SketchConfig, shards: int | None, topics: Topics) -> None:
        stored = (self.sketch or sketch).as_dict() | {"shards": self.shards}
        given = sketch.as_dict() | {"shards": shards or self.shards}
        changes = [
            f"{n} is {given[n]} but was {stored[n]}" for n in stored if given[n] != stored[n]
        ]
        if changes:
            raise StateError(
                f"the app's state was built with other settings: {', and '.join(changes)}. The "
                f"state is untouched. Go back to those, or {topics.ways_to_change_settings}"
            )

    def check_same_topics(
        self, names: Iterable[str], found: Mapping[str, TopicInfo], inputs: Iterable[str]
    ) -> None:
        for name in names:
            if name not in self.topic_ids or (
                name in found and found[name].id == self.topic_ids[name]
            ):
                continue
            change = "deleted and re-created" if name in found else "deleted"
            accept = "dynsim accept-gap to read the new one from its start, or " * (name in inputs)
            raise StateError(
                f"the topic {name} was {change}, so the positions in it mean nothing. "
                f"The state is untouched. Run {accept}dynsim reset to start afresh"
            )


class ManifestTopic:
    """The topic's latest records: the manifest's revisions, the app's format, and erasures."""

    def __init__(self, app: App, admin: Admin, check: Callable[[], None]) -> None:
        self._records: dict[bytes, bytes | None] = {}
        partition = Partition(app.topics.manifest, 0)
        if not admin.topics([partition.topic]) or not (span := admin.span(partition)):
            return
        with app.reader({partition: span.start}) as reader:
            for batch in reader.read_to({partition: span.stop}, check):
                self._records |= {message.key() or b"": message.value() for message in batch}

    def format(self) -> int:
        """The newest format that the app has used. It refuses one that this release cannot read."""
        if (record := self._records.get(FORMAT_KEY)) is None:
            return wire.FORMAT_VERSION
        wire.body_of(record, wire.NEWEST_FORMAT)
        return record[0]

    def manifest(self, *, skip_damaged: bool = False) -> Manifest | None:
        """The highest revision wins, and among equals the first written."""
        if not skip_damaged:
            self.format()
        keys = (k for k in self._records if k != FORMAT_KEY and not k.startswith(ERASURE_PREFIX))
        found = self._decode(keys, Manifest, skip_damaged).values()
        return max(found, key=lambda manifest: manifest.revision, default=None)

    def erasures(self, *, skip_damaged: bool = False) -> dict[bytes, Erasure]:
        keys = (key for key in self._records if key.startswith(ERASURE_PREFIX))
        return self._decode(keys, Erasure, skip_damaged)

    def _decode(self, keys: Iterable[bytes], kind: type[T], skip_damaged: bool) -> dict[bytes, T]:
        found = {}
        for key in keys:
            try:
                if (value := self._records[key]) is not None:
                    found[key] = wire.decode(value, kind)
            except StateError:
                if not skip_damaged:
                    raise
        return found


def format_record(app: App, number: int) -> Record:
    """Its version byte is all that it says. Every release refuses to start on a newer one."""
    return Record(app.topics.manifest, 0, FORMAT_KEY, bytes([number]))


def write_manifest(app: App, manifest: Manifest) -> None:
    """Proposes the next revision. Another writer may get there first, so read it back."""
    version = manifest.sketch.format if manifest.sketch else wire.FORMAT_VERSION
    value = wire.encode(msgspec.structs.replace(manifest, revision=manifest.revision + 1), version)
    write_records(app, [Record(app.topics.manifest, 0, uuid.uuid4().bytes, value)])


def write_records(app: App, records: list[Record]) -> None:
    writer = Writer(app.connection)
    writer.write(records)
    writer.flush()
