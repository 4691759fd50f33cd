"""A copy of every shard in one table, which starts from their checkpoints and then follows."""

import contextlib
import dataclasses
import logging
import math
from collections.abc import Callable, Iterator

from msgspec import UNSET
from msgspec.structs import replace

from dynsim.core.engine import Progress
from dynsim.core.input.columns import Column
from dynsim.core.input.times import SYSTEM_CLOCK, Clock
from dynsim.core.queries.protocol import Query, Result
from dynsim.core.recommend.descriptions import Description
from dynsim.core.table import Table
from dynsim.core.table_engine import TableEngine
from dynsim.errors import DynsimError, InputError, StateError
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted, OffsetGone, Unsupported
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Message, Partition, offset_of
from dynsim.service.replica.checkpoints import Checkpoints
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.changelog_reader import ChangelogReader
from dynsim.service.state.connecting import connect, deadline_check, existing_manifest
from dynsim.service.state.event_form import EventForm
from dynsim.service.state.items_topic import ItemsTopic
from dynsim.service.state.journal import Journal
from dynsim.service.state.manifest import Manifest

log = logging.getLogger(__name__)

_SECONDS_AFTER_AN_INTERRUPTION = 0.2
_SECONDS_BETWEEN_TOPIC_CHECKS = 3
_SECONDS_BETWEEN_WARNINGS = 10
_READS_ONLY = "a replica only reads; send changes to its app, with a Client"


class Replica(TableEngine):
    """It answers as a `SimilarityIndex` does, once it has first caught up.

    One thread keeps it current, and any may ask. An interruption only makes it lag. If it can no
    longer be right, as after a reset, every call raises `StateError`.

    With `keep_items=False` it leaves out any items that the app keeps, and so saves their memory.
    """

    def __init__(
        self,
        app: App,
        *,
        keep_items: bool = True,
        threads: int | None = None,
        admin: Admin | None = None,
        manifest: Manifest | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._app, self._admin, self._clock = app, admin or connect(app), clock
        self._manifest = manifest or existing_manifest(app, self._admin)
        assert self._manifest.sketch is not None
        config = self._manifest.sketch
        config = config if keep_items else replace(config, items_flag=UNSET)
        self._checkpoints = Checkpoints(lambda: Table(config, clock=clock))
        super().__init__(Table(config), threads)
        self._updates: Reader | None = None
        self._items: ItemsTopic | None = None
        self._checked_at = self._warned_at = -math.inf
        self._has_caught_up, self._failure = False, ""
        self.positions: dict[Partition, int] = {}  # it has applied the updates before these
        self.changed_at: int | None = None  # when the first update since it was cleared was routed

    def __bool__(self) -> bool:
        return True  # whatever its length

    def close(self) -> None:
        """Lets go of its connections. It still answers, and connects again if it must read."""
        if self._updates:
            self._updates.close()
        self._updates = None
        if self._items:
            self._items.close()

    @property
    def table(self) -> Table:
        """For the thread that keeps it current."""
        return self._readable()

    def catch_up(self, timeout: float = math.inf) -> None:
        """Applies all that has been routed so far. After a time-out, it can be called again."""
        for _ in self.catching_up(deadline_check(timeout, "the app's state")):
            continue

    def catching_up(self, check: Callable[[], None]) -> Iterator[None]:
        """As `catch_up`, but it yields after each short piece of work. `check` may raise."""
        while True:
            check()
            with self._riding_out_interruptions():
                if not self.positions:
                    yield from self._load(check)
                self._check_topics()
                ends = self._admin.end_offsets(self.positions)
                for messages in (reader := self._reader()).read_to(ends, check):
                    self._apply(messages, reader)
                    yield
                yield from self._read_descriptions(check)
                self._has_caught_up = True
                return
            yield

    def follow(self, wait: float = 0.05) -> None:
        """Applies the updates that have arrived. It waits only if none has."""
        self._readable()
        with self._riding_out_interruptions():
            if self._clock.monotonic() - self._checked_at > _SECONDS_BETWEEN_TOPIC_CHECKS:
                self._check_topics()
            self._apply((reader := self._reader()).read(1000, wait), reader)
            if self._items:
                self._items.read()
                self._table.descriptions = self._items.descriptions

    def mark_the_ends(self) -> Callable[[], bool]:
        """Returns a test of whether `follow` has since applied all that there is now."""
        ends, items = self._admin.end_offsets(self.positions), self._items
        described = items.ends() if items else None
        self._check_topics()

        def has_read() -> bool:
            has_descriptions = not (items and described) or (
                items.has_read(described) and items.descriptions is self._table.descriptions
            )
            return has_descriptions and all(self.positions[p] >= end for p, end in ends.items())

        return has_read

    def update(
        self, users: Column, items: Column, ops: Column | None = None, times: Column | None = None
    ) -> None:
        raise InputError(_READS_ONLY)

    def ask(self, query: Query[Result], *, progress: Progress | None = None) -> Result:
        if query.erased_user is not None:
            raise InputError(_READS_ONLY)
        return super().ask(query, progress=progress)

    def _describe(self, rows: list[Description]) -> None:
        raise InputError(_READS_ONLY)

    def _read_descriptions(self, check: Callable[[], None]) -> Iterator[None]:
        if items := self._items:
            ends = items.ends()
            while not items.has_read(ends):
                check()
                items.read(0.05)
                yield
            self._table.descriptions = items.descriptions

    def _readable(self) -> Table:
        if self._failure:
            raise StateError(self._failure)
        if not self._has_caught_up:
            raise DynsimError("the replica has not loaded its app yet; call catch_up first")
        return self._table

    def _reader(self) -> Reader:
        self._updates = self._updates or self._app.reader(self.positions, wait_ms=400)
        return self._updates

    def _fail(self, cause: str) -> StateError:
        self._failure = f"{cause}, so the replica can no longer be right; make a new one"
        return StateError(self._failure)

    @contextlib.contextmanager
    def _riding_out_interruptions(self) -> Iterator[None]:
        if self._failure:
            raise StateError(self._failure)
        try:
            yield
        except BaseException as error:
            self.close()  # the reader may have passed records that were not applied
            if isinstance(error, OffsetGone):
                self._check_topics()  # a likelier cause
                raise self._fail("updates that it had not read were deleted") from None
            if not isinstance(error, Interrupted | Unsupported):
                raise
            if self._clock.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
                self._warned_at = self._clock.monotonic()
                log.warning("the replica falls behind for now: %s", error)
            self.changed_at = self.changed_at or self._clock.now()  # for all that it knows
            self._clock.sleep(_SECONDS_AFTER_AN_INTERRUPTION)

    def _check_topics(self) -> None:
        """Kafka's client would read on in a re-created topic without a word."""
        name = self._app.topics.updates
        found = self._admin.topics([name], expected=[name]).get(name)
        if not found or found.id != self._manifest.topic_ids[name]:
            raise self._fail(f"the app was reset, or {name} was deleted")
        self._checked_at = self._clock.monotonic()

    def _load(self, check: Callable[[], None]) -> Iterator[None]:
        app, manifest = self._app, self._manifest
        self._check_topics()
        with contextlib.closing(ChangelogReader(app, self._admin)) as changelog:
            yield from self._checkpoints.load(changelog, range(manifest.shards), check)
        self._table = self._checkpoints.table
        if self.config.needs_times or self.config.keep_items:
            with contextlib.closing(Journal(app, self._admin, self._clock)) as journal:
                journal.catch_up(check)
            self._table.settle(journal.event_time())  # no checkpoint says how far that has come
            if self.config.keep_items:
                if form := EventForm.announced(app, self._admin):
                    topics = dataclasses.replace(app.topics, items_topic=form.items_topic)
                    app = dataclasses.replace(app, topics=topics)
                kept, seed = journal.kept_descriptions(), self.config.seed
                self._items = ItemsTopic(app, self._admin, self._clock, seed, kept, self._lock)
        for shard, position in enumerate(self._checkpoints.positions):
            partition = Partition(app.topics.updates, shard)
            self.positions[partition] = manifest.resume_at(partition, position, 0)

    def _apply(self, messages: list[Message], reader: Reader) -> None:
        try:
            for message in messages:
                with self._lock:
                    if apply_update(self._table, message):
                        routed_at = min(message.timestamp()[1], self._clock.now())
                        self.changed_at = min(routed_at, self.changed_at or routed_at)
            self.positions |= reader.positions
        except BaseException as error:  # some of a batch may be in, and must not count twice
            self._fail(f"an update could not be applied ({str(error) or type(error).__name__})")
            raise


def apply_update(table: Table, message: Message) -> bool:
    """Returns whether it was events or an erasure, and not only a question."""
    if message.key() != wire.MARKER_KEY:
        table.apply_packed(wire.body_of(message.value(), wire.NEWEST_FORMAT), offset_of(message))
        return True
    marker = wire.Marker.decode(message.value())
    if marker.now > table.counts().clock:
        table.settle(marker.now)
    if erased := marker.request.erased_users:
        table.erase_at(erased, offset_of(message))
    return bool(erased)
