"""What all of an app's workers must agree on, kept in a topic of its own."""

import uuid
from collections.abc import Callable, Iterable, Mapping

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.errors import StateError
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition, Record
from dynsim.kafka.writer import Writer
from dynsim.service import wire
from dynsim.service.settings import App


class Manifest(msgspec.Struct, kw_only=True):
    """A manifest with no `sketch` was left by a reset, for the next worker to complete."""

    revision: int = 0
    life: str  # new after each reset; a state directory belongs to one life
    earlier_lives: list[str] = []
    sketch: SketchConfig | None = None
    shards: int = 0
    topic_ids: dict[str, str] = {}
    floors: dict[str, int] = {}  # by place: an operator gave up the offsets below these

    def place(self, partition: Partition) -> str:
        """Names a partition by its topic's id, so that a re-created topic has new positions."""
        return f"{self.topic_ids[partition.topic]}/{partition.number}"

    def resume_at(self, partition: Partition, recorded: int | None, earliest: int) -> int:
        floor = self.floors.get(self.place(partition))
        known = [offset for offset in (recorded, floor) if offset is not None]
        return max(known, default=earliest)

    def check_same_settings(self, sketch: SketchConfig, shards: int | None) -> None:
        stored = msgspec.structs.asdict(self.sketch or sketch) | {"shards": self.shards}
        given = msgspec.structs.asdict(sketch) | {"shards": shards or self.shards}
        changes = [
            f"{n} is {given[n]} but was {stored[n]}" for n in stored if given[n] != stored[n]
        ]
        if changes:
            raise StateError(
                f"the app's state was built with other settings: {', and '.join(changes)}. The "
                "state is untouched. Go back to those, use a new --app-id, or run dynsim reset"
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


def read_manifest(app: App, admin: Admin, check: Callable[[], None]) -> Manifest | None:
    """The highest revision wins, and among equals the first written."""
    partition = Partition(app.topics.manifest, 0)
    if not admin.topics([partition.topic]) or not (span := admin.span(partition)):
        return None
    reader = Reader(app.connection, app.topics.group("reader"))
    try:
        reader.start(partition, span.start)
        batches = reader.read_until(partition, span.stop, check)
        found = [wire.decode(message.value(), Manifest) for batch in batches for message in batch]
    finally:
        reader.close()
    return max(found, key=lambda manifest: manifest.revision, default=None)


def write_manifest(app: App, manifest: Manifest) -> None:
    """Proposes the next revision. Another writer may get there first, so read it back."""
    value = wire.encode(msgspec.structs.replace(manifest, revision=manifest.revision + 1))
    writer = Writer(app.connection)
    writer.write([Record(app.topics.manifest, 0, uuid.uuid4().bytes, value)])
    writer.flush()
