"""Which topics an app's workers read, and in what form. They say so for its replicas.

The note lies beside an offset of a group that has no members. It is no part of the state, and
expires a week after the last worker has gone.
"""

import contextlib
import logging
from typing import Self

import msgspec

from dynsim.errors import DynsimError
from dynsim.formats.mapping import FieldMapping
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.settings import App, WorkerSettings

log = logging.getLogger(__name__)

_GROUP = "event-form"


class EventForm(msgspec.Struct):
    topics: tuple[str, ...]
    mapping: FieldMapping
    uses_registry: bool = False
    items_topic: str | None = None

    @classmethod
    def of_worker(cls, settings: WorkerSettings) -> Self:
        topics, events = settings.app.topics, settings.events
        return cls(topics.events, events.mapping, events.schemas is not None, topics.items_topic)

    @classmethod
    def announced(cls, app: App, admin: Admin) -> Self | None:
        """Workers of earlier releases announce none."""
        for note in admin.notes(app.topics.group(_GROUP)):
            with contextlib.suppress(msgspec.DecodeError):
                return msgspec.json.decode(note, type=cls)
        return None

    def announce(self, app: App, admin: Admin) -> None:
        """Only replicas need it, so a failure stops nothing."""
        place, note = Partition(app.topics.journal, 0), msgspec.json.encode(self).decode()
        try:
            admin.leave_note(app.topics.group(_GROUP), place, note)
        except DynsimError as error:
            log.debug("could not announce the form of events: %s", error)
