"""Upgrades one worker at a time: no worker writes a format until every worker reads it.

Each worker and server announces its newest format, by its name in a group that has no other job.
A worker that announces nothing reads format 1. When an app first uses a format, the manifest topic
records it, and older workers then refuse to start.
"""

import math
from collections.abc import Callable, Iterable

from dynsim.core.input.times import Clock
from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.kafka.membership import Membership
from dynsim.kafka.records import Record
from dynsim.service.settings import App
from dynsim.service.state import wire
from dynsim.service.state.manifest import ManifestTopic, format_record
from dynsim.service.topics import ROLES

SERVER_PREFIX = "dynsim-server-"
_GROUP, _SEPARATOR = "formats", ".format-"
_SECONDS_BETWEEN_LOOKS = 0.5
# A worker joins and leaves its groups at slightly different times, and looks old in between.
_SECONDS_OF_DOUBT = 4


class UnfinishedUpgrade(DynsimError):
    """Some worker does not read a format that a query needs."""


def announce_format(app: App, worker: str, *, static: bool = False) -> Membership:
    """The roles' groups would not do: a static member keeps the name that it first joined with."""
    topics, name = app.topics, f"{worker}{_SEPARATOR}{wire.NEWEST_FORMAT}"
    return Membership(app.connection, topics.group(_GROUP), [topics.results], name, static=static)


def formats_of(app: App, admin: Admin, workers: Iterable[str]) -> dict[str, int]:
    """It adds the servers, which are in no other group."""
    formats = dict.fromkeys(workers, wire.FORMAT_VERSION)
    for member in admin.members(app.topics.group(_GROUP)):
        worker, _, number = member.client_id.rpartition(_SEPARATOR)
        if (worker in formats or worker.startswith(SERVER_PREFIX)) and number.isdecimal():
            formats[worker] = max(formats.get(worker, 0), int(number))
    return formats


class Upgrade:
    """One role's view. Drop it if a transaction that it added to fails."""

    def __init__(self, app: App, admin: Admin, check: Callable[[], None], clock: Clock) -> None:
        self._app, self._admin, self._check, self._clock = app, admin, check, clock
        self._format = wire.FORMAT_VERSION
        self._workers: dict[str, int] = {}
        self._since: dict[str, float] = {}  # when each was first seen with that format
        self._looked_at = -math.inf

    def has_reached(self, needed: int) -> bool:
        return needed <= self._format

    def reach(self, needed: int, transaction: list[Record]) -> bool:
        """Whether this format may be written, with the transaction. False means: ask again soon."""
        if self.has_reached(needed):
            return True
        if self._clock.monotonic() - self._looked_at > _SECONDS_BETWEEN_LOOKS:
            self._look(needed)
        older = sorted(name for name, newest in self._workers.items() if newest < needed)
        if needed > self._format and not older:
            transaction.append(format_record(self._app, needed))
            self._format = needed
        if needed <= self._format:
            return True
        if any(map(self._is_sure, older)):
            raise UnfinishedUpgrade(
                "finish the upgrade, and then ask again: this query needs every worker to run "
                f"this release of dynsim, and these do not: {', '.join(older)}"
            )
        return False

    def may_write(self, needed: int, transaction: list[Record]) -> bool | None:
        """As `reach`, for work that can do without the format. None means: ask again soon."""
        try:
            return self.reach(needed, transaction) or None
        except UnfinishedUpgrade:
            return False

    def _is_sure(self, worker: str) -> bool:
        return self._looked_at - self._since[worker] > _SECONDS_OF_DOUBT

    def _look(self, needed: int) -> None:
        app, admin = self._app, self._admin
        names = {each.client_id for role in ROLES for each in admin.members(app.topics.group(role))}
        workers, now = formats_of(app, admin, names), self._clock.monotonic()
        is_recent = now - self._looked_at < _SECONDS_OF_DOUBT
        known = {
            name: newest
            for name, newest in self._workers.items()
            if is_recent or self._is_sure(name)
        }
        self._since = {
            name: self._since[name] if known.get(name) == newest else now
            for name, newest in workers.items()
        }
        self._format = ManifestTopic(app, admin, self._check).format()
        self._workers, self._looked_at = workers, self._clock.monotonic()
