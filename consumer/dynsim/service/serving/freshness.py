"""Finds out, again and again, up to which moment a replica has every event."""

import math
import time
from collections.abc import Callable, Iterator

from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.admin.lag import seconds_behind
from dynsim.service.replica import Replica
from dynsim.service.settings import App
from dynsim.service.state.journal import Journal
from dynsim.service.state.manifest import partition_id


class Freshness:
    """A probe notes where the event topics end. It waits for the routers, and then the replica.

    Moments are those of `time.monotonic`. After an error, close it and make a new one.
    """

    def __init__(self, app: App, admin: Admin, replica: Replica, check: Callable[[], None]) -> None:
        self._app, self._admin, self._replica, self._check = app, admin, replica, check
        self._journal, self._has_journal = Journal(app, admin), False
        self._probe: Iterator[None] | None = None
        self._began_at = -math.inf

    def close(self) -> None:
        self._journal.close()

    def estimate(self, topics: tuple[str, ...]) -> float:
        """The moment of the oldest unrouted event. It holds once the replica next catches up."""
        ids, now = self._partition_ids(topics), time.monotonic()
        routed = {p: self._journal.routed_to(each) or 0 for p, each in ids.items()}
        return now - seconds_behind(self._app, self._admin, routed)

    def advance(self, topics: tuple[str, ...], wanted_after: float) -> float:
        """Takes a short step. Returns the moment that a probe has just proved, or else -inf."""
        self._poll()
        if self._probe is None and self._began_at < wanted_after:
            self._began_at, self._probe = time.monotonic(), self._steps(topics)
        if self._probe is None or next(self._probe, "ended") is None:
            return -math.inf
        self._probe = None
        return self._began_at

    def _poll(self) -> None:
        if not self._has_journal:
            self._journal.catch_up(self._check)
        self._has_journal = True
        self._journal.poll()

    def _partition_ids(self, names: tuple[str, ...]) -> dict[Partition, str]:
        self._poll()
        topics = map(self._admin.existing_topic, names)
        return {p: partition_id(topic.id, p.number) for topic in topics for p in topic.partitions}

    def _steps(self, topics: tuple[str, ...]) -> Iterator[None]:
        ids = self._partition_ids(topics)
        ends = self._admin.end_offsets(ids)
        while any((self._journal.routed_to(ids[p]) or 0) < end for p, end in ends.items()):
            yield
        has_read = self._replica.mark_the_ends()
        while not has_read():
            yield
