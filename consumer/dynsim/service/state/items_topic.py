"""Makes the topic of the items' descriptions, and keeps a copy of it in memory."""

import logging
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from dynsim.core.input.times import Clock
from dynsim.core.recommend.descriptions import Description, Descriptions
from dynsim.errors import DynsimError, InputError
from dynsim.formats.item_messages import item_of_key, read_description
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted, OffsetGone, Unsupported
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Message, Partition, offset_of, partition_of
from dynsim.service.settings import App
from dynsim.service.state.journal import KeptDescription, kept_description_key
from dynsim.service.state.manifest import partition_id
from dynsim.service.state.provisioning import ensure_topics

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 3
_MESSAGES_AT_A_TIME = 1000


def provide_items_topic(app: App, admin: Admin) -> None:
    """An app that was upgraded may have no right to make it, and must still start."""
    try:
        ensure_topics(app, admin, [spec := app.topics.items_spec()])
        policy = admin.settings([spec.name])[spec.name].get("cleanup.policy", "compact")
    except (Interrupted, Unsupported):
        raise
    except DynsimError as refusal:
        log.warning("items cannot be described yet: %s", refusal)
    else:
        if policy != "compact":
            log.warning(
                "%s is not compacted, so it would lose old descriptions. If it holds "
                "something else, "
                "give --items-topic another name, or '' for none",
                spec.name,
            )


class Ends(NamedTuple):
    topic_id: str | None
    offsets: dict[Partition, int]


class Rejected(NamedTuple):
    message: Message
    partition_id: str
    reason: str


class ItemsTopic:
    """One thread keeps it current, and changes `descriptions` only under the lock.

    `kept` is the journal's, by key. It is kept current too, and `changed` gets the keys.
    """

    def __init__(
        self,
        app: App,
        admin: Admin,
        clock: Clock,
        seed: int,
        kept: dict[str, KeptDescription],
        lock: AbstractContextManager[Any] | None = None,
    ) -> None:
        self._app, self._admin, self._clock, self._seed = app, admin, clock, seed
        self.descriptions, self._lock = Descriptions(seed), lock or nullcontext()
        self.kept, self.changed = kept, set[str]()
        self._reader: Reader | None = None
        self._positions: dict[Partition, int] = {}
        self._latest, self._looked_at = Ends(None, {}), -math.inf

    def close(self) -> None:
        """It connects again if it must read."""
        if self._reader:
            self._reader.close()
        self._reader = None

    def ends(self) -> Ends:
        """Where the topic ends now. One that was made anew is read anew."""
        topics, known = self._app.topics, self._latest.topic_id
        names = [topics.items] * bool(topics.items)
        topic = self._admin.topics(names, names * bool(known)).get(topics.items) if names else None
        offsets = self._admin.end_offsets(topic.partitions) if topic else {}
        ends = Ends(topic.id if topic else None, offsets)
        if known and ends.topic_id != known:
            log.warning("%s was deleted, and its descriptions are gone with it", topics.items)
            self._begin_again()
        if new := offsets.keys() - self._positions.keys():
            self._positions |= self._admin.start_offsets(new)
            self.close()
        self._latest, self._looked_at = ends, self._clock.monotonic()
        return ends

    def has_read(self, ends: Ends) -> bool:
        due = ends if ends.topic_id == self._latest.topic_id else self._latest
        return all(self._positions.get(p, -1) >= end for p, end in due.offsets.items())

    def read(self, wait: float = 0) -> list[Rejected]:
        """Takes in some of what has arrived."""
        if self._clock.monotonic() - self._looked_at > _SECONDS_BETWEEN_LOOKS:
            self.ends()
        if not self._positions:
            return []
        self._reader = self._reader or self._app.reader(self._positions, wait_ms=600)
        try:
            rejected = list(self._take(self._reader.read(_MESSAGES_AT_A_TIME, wait)))
        except OffsetGone:
            self._begin_again()
            return []
        self._positions |= self._reader.positions
        return rejected

    def _begin_again(self) -> None:
        self.close()
        self.descriptions, self._positions = Descriptions(self._seed), {}
        self._looked_at = -math.inf

    def _take(self, messages: list[Message]) -> Iterator[Rejected]:
        good: list[Description] = []
        for message in messages:
            source = partition_id(self._latest.topic_id or "", partition_of(message).number)
            item = ""
            try:
                good.append(read_description(item := item_of_key(message.key()), message.value()))
            except InputError as error:
                self._put(good)
                self._keep_the_last(kept_description_key(source, item), item, offset_of(message))
                yield Rejected(message, source, str(error))
            else:
                kept = self.kept.get(key := kept_description_key(source, item))
                if kept and kept.offset < offset_of(message):
                    del self.kept[key]
                    self.changed.add(key)
        self._put(good)

    def _put(self, rows: list[Description]) -> None:
        if rows:
            with self._lock:
                self.descriptions.put(rows)
            rows.clear()

    def _keep_the_last(self, key: str, item: str, offset: int) -> None:
        if kept := self.kept.get(key):
            self._put([kept.description] * (kept.offset <= offset))
        elif item and (last := self.descriptions.get(item)):
            self.kept[key] = KeptDescription(offset, last)
            self.changed.add(key)
