"""Writes events for an app's event topic."""

import contextlib
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

import msgspec

from dynsim.core.events import ADD, CLEAR, OP_NAMES, REMOVE, Event, EventBatch
from dynsim.core.input.columns import Column, id_column, op_column, time_column
from dynsim.core.input.times import MAX_TIME, UNIX_UNITS
from dynsim.errors import InputError, excerpt
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import plain_key
from dynsim.formats.records import RecordReader, standard_fields

_LEAST_READ_AS_MILLISECONDS, _MOST_READ_AS_MILLISECONDS = UNIX_UNITS[0][0], UNIX_UNITS[1][0] - 1


class _EventMessage(msgspec.Struct, omit_defaults=True, gc=False):
    user: str
    op: str
    item: str | None = None
    ts: object = None


def encode_event(user: str, item: str | None, op: int, ts: object) -> bytes:
    return msgspec.json.encode(_EventMessage(user=user, op=OP_NAMES[op], item=item, ts=ts))


def _put(record: dict[str, Any], path: str, value: object) -> None:
    *outer, last = path.split(".")
    for name in outer:
        record = record.setdefault(name, {})
    record[last] = value


class MappedEncoder:
    """Writes events so that workers with this mapping read them, or says why it cannot."""

    def __init__(self, mapping: FieldMapping) -> None:
        self._mapping, self._fields = mapping, standard_fields(mapping)
        if mapping.event_format != "plain":
            raise InputError("its events are changes to a table, which only the database can make")
        if mapping.null_is_remove:
            raise InputError("its events are keyed in a way that only their producer knows")
        if not self._fields.op:
            raise InputError("its events have no op, so none could be a removal")
        given = {ADD: mapping.add_values, REMOVE: mapping.remove_values, CLEAR: ()}
        usual = {ADD: ("add", 1), REMOVE: ("remove", -1), CLEAR: ("clear",)}
        choices = (
            {ADD: (1,), REMOVE: (-1,)}
            if mapping.sign_field
            else {op: (*given[op], *usual[op]) for op in given}
        )
        if mapping.key_separator:  # a user's keys differ, so nothing would keep a clear in order
            choices.pop(CLEAR, None)
        self._ops = {
            op: value
            for op in choices
            for value in reversed(choices[op])
            if mapping.read_op(value) == op
        }
        self._reader = RecordReader(mapping, lambda _: None)
        for op in (ADD, REMOVE):
            self.encode(Event("a", "b", op, None))

    def encode(self, event: Event) -> tuple[bytes, bytes]:
        """The key and the value, which are checked by reading them back."""
        record: dict[str, Any] = {}
        values = event.user, event.item, self._ops.get(event.op)
        separator = self._mapping.key_separator
        key = (f"{event.user}{separator}{event.item or ''}" if separator else event.user).encode()
        with contextlib.suppress(InputError, TypeError, AttributeError):  # the paths may clash
            for path, value in zip(self._fields, values, strict=False):
                _put(record, str(path), value)
            read_key = plain_key(key) if self._mapping.reads_key else None
            if self._reader.events(record, read_key, None) == [event]:
                return key, msgspec.json.encode(record)
        raise InputError(
            f"the app's form of events has no way to {OP_NAMES[event.op]} for {excerpt(event.user)}"
        )


def unmistakable_time(milliseconds: int) -> object:
    """Early times would be read as seconds, and very late ones as microseconds."""
    if not 0 <= milliseconds < _LEAST_READ_AS_MILLISECONDS:
        return min(milliseconds, _MOST_READ_AS_MILLISECONDS)
    return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat()


def events_of_columns(
    users: Column, items: Column, ops: Column | None, times: Column | None
) -> Iterator[tuple[str, str | None, int, object]]:
    """Checks all of the events before it gives any."""
    batch = EventBatch(
        id_column(users, "users"),
        id_column(items, "items"),
        None if ops is None else op_column(ops),
        None if times is None else time_column(times, MAX_TIME),
    )
    each_op = repeat(ADD) if batch.ops is None else batch.ops.tolist()
    each_time = (
        repeat(None) if batch.times is None else map(unmistakable_time, batch.times.tolist())
    )
    return (
        (str(user), None if op == CLEAR else str(item), op, ts)
        for user, item, op, ts in zip(batch.users, batch.items, each_op, each_time, strict=False)
    )
