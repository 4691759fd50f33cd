"""The transactional loop that each role runs on, in a thread of its own.

A role holds nothing that Kafka cannot rebuild. So there is one way to recover from anything: drop
the role, end its last transaction, and adopt its partitions again.
"""

import contextlib
import logging
import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

from dynsim.core.input.times import SYSTEM_CLOCK, Clock
from dynsim.kafka.admin import Admin, TopicInfo
from dynsim.kafka.errors import Interrupted, OffsetGone, Rebalanced, Unsupported
from dynsim.kafka.membership import Lease, Membership
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Partition, Record
from dynsim.kafka.writer import Transactor
from dynsim.service.runtime.metrics import Metrics
from dynsim.service.settings import WorkerSettings
from dynsim.service.state.erasure import ErasedEvents
from dynsim.service.state.journal import Journal
from dynsim.service.state.manifest import Manifest

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.05
_LONGEST_BACKOFF = 5.0
_REFUSALS_TO_BELIEVE, _SECONDS_TO_FORGET_ONE = 3, 60
_PAUSES_IN_A_REBALANCE = (0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6)


class Revoked(Interrupted):
    """The group has given a partition to another worker."""


class Stopping(Exception):
    """The worker was asked to stop, in the middle of something long."""


@dataclass(frozen=True)
class Context:
    """What the roles of one worker share. `at_step` hears of each point where a crash matters."""

    settings: WorkerSettings
    manifest: Manifest
    erased: ErasedEvents
    admin: Admin
    metrics: Metrics
    stop: threading.Event
    at_step: Callable[[str], None]
    clock: Clock = SYSTEM_CLOCK

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopping

    def event_time(self, journal: Journal) -> int:
        """The time by which a query judges what has expired."""
        return (
            min(journal.event_time(), self.clock.now()) if self.settings.sketch.needs_times else 0
        )

    def unchanged_topics(self, names: Iterable[str]) -> list[TopicInfo]:
        """Describes the topics, and refuses to go on if one was deleted or re-created."""
        names = list(names)
        found = self.admin.topics(names, expected=names)
        self.manifest.check_same_topics(names, found, self.settings.app.topics.inputs)
        return list(found.values())


class Role(Protocol):
    def adopt(self, partition: Partition) -> None:
        """Loads what is committed for the partition, and starts reading it.

        It may leave that to its turns, and keeps the partition in `Loop.loading` until then.
        """

    def release(self, partition: Partition) -> None:
        """Drops what it holds for the partition, also after an `adopt` that did not finish."""

    def turn(self) -> None:
        """Reads, works and commits, for a short time."""

    def idle(self) -> None:
        """Is called in place of `turn` while the role has no partition."""

    def finish(self) -> None:
        """Comes before a clean stop, for a role whose turns leave work uncommitted."""

    def close(self) -> None: ...


class Loop:
    def __init__(self, name: str, topics: list[str], worker: str, context: Context) -> None:
        app = context.settings.app
        self.name, self.context = name, context
        static = context.settings.instance_id is not None
        group = app.topics.group(name)
        self.membership = Membership(app.connection, group, topics, worker, static=static)
        self._transactor = Transactor(
            app.connection,
            f"{group}.{worker}",
            self.at_step,
            is_public=name in ("coordinator", "watcher"),
        )
        self._adopted: dict[Partition, Lease] = {}
        self._adopting: Lease | None = None
        self._running = False
        self.loading: set[Partition] = set()  # adopted, but not yet ready for work
        self.reader: Reader
        self.turned_at = self.context.clock.monotonic()
        context.metrics.reloads.labels(name)

    @property
    def ready(self) -> bool:
        leases = self.membership.leases()
        adopted = all(self._adopted.get(lease.partition) is lease for lease in leases)
        return self._running and self.membership.joined and adopted and not self.loading

    def positions(self) -> dict[Partition, int]:
        """How far the role has read. Any thread may ask."""
        return self.reader.positions.copy() if self._running else {}

    def at_step(self, step: str) -> None:
        self.context.at_step(f"{self.name}.{step}")

    def check(self) -> None:
        """Long work calls this often, to show that it lives and to learn that it should end."""
        self.turned_at = self.context.clock.monotonic()
        self.context.check_stop()
        if self._adopting and not self._adopting.held:
            raise Revoked(f"{self._adopting.partition} moved to another worker")

    def holds(self, partition: Partition) -> bool:
        return self._adopted[partition].held

    def commit(
        self, records: list[Record], offsets: Mapping[Partition, int], tracked: str = ""
    ) -> dict[Partition, int]:
        """Writes all of it or none, and only if no other worker has been given our partitions.

        After `Revoked`, nothing was written, and the role may go on without those partitions.
        """
        for pause in _PAUSES_IN_A_REBALANCE:
            with contextlib.suppress(Rebalanced):
                return self._try_to_commit(records, offsets, tracked)
            self.context.clock.sleep(pause)
        return self._try_to_commit(records, offsets, tracked)

    def commit_what_is_held(
        self, partitions: Collection[Partition], commit: Callable[[list[Partition]], None]
    ) -> None:
        """Calls `commit` with those that have not moved, and again if one moves meanwhile."""
        while held := list(filter(self.holds, partitions)):
            with contextlib.suppress(Revoked):
                return commit(held)
        return None

    def _try_to_commit(
        self, records: list[Record], offsets: Mapping[Partition, int], tracked: str
    ) -> dict[Partition, int]:
        # In this order, the generation is one in which every lease was held.
        generation = self.membership.metadata()
        for partition in offsets.keys() & self._adopted.keys():
            if not self.holds(partition):
                raise Revoked(f"{partition} moved to another worker")
        return self._transactor.commit(records, offsets, generation, tracked)

    def run(self, make_role: Callable[["Loop"], Role]) -> None:
        backoff, refusals = _IDLE_SECONDS, 0
        while not self.context.stop.is_set():
            started = self.turned_at = self.context.clock.monotonic()
            try:
                with self.running(make_role) as role:
                    while not self.context.stop.is_set():
                        if not self.turn(role):
                            self.context.stop.wait(_IDLE_SECONDS)
                    self._release_revoked(role)
                    role.finish()
            except Stopping:
                return
            except OffsetGone:
                self.context.unchanged_topics(self.context.manifest.topic_ids)  # a likelier cause
                raise
            except Unsupported as error:
                is_recent = self.context.clock.monotonic() - started < _SECONDS_TO_FORGET_ONE
                if (refusals := refusals * is_recent + 1) == _REFUSALS_TO_BELIEVE:
                    raise
                log.warning("the %s tries again: %s", self.name, error)
                self.context.stop.wait(refusals)
            except Interrupted as error:
                level = logging.INFO if isinstance(error, Revoked) else logging.WARNING
                log.log(level, "the %s goes back to what is committed: %s", self.name, error)
                self.context.metrics.reloads.labels(self.name).inc()
                lasted = self.context.clock.monotonic() - started > _LONGEST_BACKOFF
                backoff = _IDLE_SECONDS if lasted else min(2 * backoff, _LONGEST_BACKOFF)
                self.context.stop.wait(backoff)

    @contextlib.contextmanager
    def running(self, make_role: Callable[["Loop"], Role]) -> Iterator[Role]:
        """A new role, which starts from what is committed."""
        self._transactor.prepare()
        wait_ms = 150 if self.name == "owner" else 400  # every query waits for a new shard's fetch
        self.reader = self.context.settings.app.reader(wait_ms=wait_ms)
        role = make_role(self)
        self._running = True
        try:
            yield role
        finally:
            self._running, self._adopted, self.loading = False, {}, set()
            role.close()
            self.reader.close()

    def turn(self, role: Role) -> bool:
        """Follows the group, and lets the role work. False if it has no partition."""
        self.turned_at = self.context.clock.monotonic()
        self._transactor.poll()
        self._follow_group(role)
        if self._adopted:
            role.turn()
        else:
            role.idle()
        return bool(self._adopted)

    def _release_revoked(self, role: Role) -> None:
        for lease in list(self._adopted.values()):
            if not lease.held:
                del self._adopted[lease.partition]
                role.release(lease.partition)

    def _follow_group(self, role: Role) -> None:
        self._release_revoked(role)
        for lease in self.membership.leases():
            if lease.partition in self._adopted or not lease.held:
                continue
            self._adopting = lease
            try:
                role.adopt(lease.partition)
                self._adopted[lease.partition] = lease
            except Revoked:
                role.release(lease.partition)
            finally:
                self._adopting = None
        self._release_revoked(role)
