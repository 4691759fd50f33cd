"""Keeps a query that kills a worker from killing each one that takes it over.

A role puts the work that it inherits on trial: it leaves a note in Kafka first, and takes it back
afterwards. A note whose writer is gone names a query that was in hand at a death, and that query
then fails. Other work has no note, so it is no slower, and a death during it fails nothing.

The notes lie beside the offsets of a group that has no members. They are no part of the state.
"""

import contextlib

import msgspec

from dynsim.errors import DynsimError
from dynsim.kafka.records import Partition
from dynsim.service.runtime.loop import Loop

_MOST_BLAMED = 100  # so that a note fits beside an offset


class _Note(msgspec.Struct):
    incarnation: str  # a reset numbers the queries anew
    member: str
    query: int | None
    blamed: list[int]  # by the notes that this one may replace


class Trials:
    def __init__(self, loop: Loop) -> None:
        self._loop, self._admin = loop, loop.context.admin
        self._topics = loop.context.settings.app.topics
        self._group = self._topics.group(f"{loop.name}-trials")
        self._blamed: set[int] = set()
        self._has_read = False
        self._open: tuple[int, int] | None = None  # the note's place, and its query

    def expect_notes(self) -> None:
        """A role calls it when it is given a partition."""
        self._has_read = False

    def admit(self, query: int, partition: int, *, inherited: bool) -> None:
        """Comes before work on the query for that partition, and raises if it must not be done."""
        if inherited and not self._has_read:
            self._read_notes()
        if query in self._blamed:
            raise DynsimError(
                "a worker took it over from another, and died while it worked on it, so it is not "
                "tried again; that worker's log, or its host's, may say why"
            )
        if not inherited:
            self.end()
        elif not self._open or self._open[1] != query:
            place = self._open[0] if self._open else partition
            self._write(place, query)
            self._open = place, query

    def end(self) -> None:
        """The work on trial has not killed the worker."""
        if self._open:
            self._write(self._open[0], None)
            self._open = None

    def close(self) -> None:
        """A stop or an interruption is no death."""
        with contextlib.suppress(DynsimError):
            self.end()

    def _read_notes(self) -> None:
        notes = []
        for text in self._admin.notes(self._group):
            with contextlib.suppress(msgspec.DecodeError):
                notes.append(msgspec.json.decode(text, type=_Note))
        members = self._admin.members(self._topics.group(self._loop.name))
        alive = {each.id for each in members} | self._loop.membership.ids
        for note in notes:
            if note.incarnation == self._loop.context.manifest.incarnation:
                self._blamed.update(note.blamed)
                if note.query is not None and note.member not in alive:
                    self._blamed.add(note.query)
        self._has_read = True

    def _write(self, place: int, query: int | None) -> None:
        incarnation, blamed = self._loop.context.manifest.incarnation, sorted(self._blamed)
        note = _Note(incarnation, self._loop.membership.id(), query, blamed[-_MOST_BLAMED:])
        where = Partition(self._topics.tasks, place)
        self._admin.leave_note(self._group, where, msgspec.json.encode(note).decode())
