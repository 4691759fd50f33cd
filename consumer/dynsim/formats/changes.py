"""Turns a table's change events into adds and removals, so that profiles follow its rows."""

import re
from collections.abc import Callable
from typing import Any

from dynsim.core import times
from dynsim.core.events import ADD, REMOVE, Event
from dynsim.core.ids import clean_id
from dynsim.errors import InputError, excerpt
from dynsim.formats.connect_schemas import date_of
from dynsim.formats.debezium import Change, read_change
from dynsim.formats.field_names import Fields, bare, missing_field, recognise, rival_ids
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.old_rows import OldRows
from dynsim.formats.values import Row, TimeReader, Typed, look_up

Pair = tuple[str, str]

_NO_OLD_ROW = (
    "the change does not say which user and item the old row had; set REPLICA IDENTITY FULL on "
    "the table (MySQL: binlog_row_image=FULL; MongoDB: pre-images), or put both columns in its "
    "primary key. If that is so, and an id really is 0 or null, pass --full-old-rows"
)
_SHORT_BASE_64 = re.compile(
    r"([A-Za-z0-9+/]{4}){0,2}[A-Za-z0-9+/]([AQgw]==|[A-Za-z0-9+/][AEIMQUYcgkosw048]=)"
)
# A DATE column is days since 1970. As seconds, these would all fall on its first two days.
_DAY_COUNTS = range(10_000, 100_000)
_MOST_SHAPES = 256


def _has(row: Row, path: str | None) -> bool:
    return path is not None and (path in row or look_up(row, path) is not None)


def _needed(row: Row, role: str, path: str | None) -> Any:
    if not _has(row, path):
        raise missing_field(role, path, [str(name) for name in row])
    return look_up(row, path)


def _refuse_base_64(ids: list[str]) -> None:
    for text in filter(_SHORT_BASE_64.fullmatch, ids):
        raise InputError(
            f"the id {excerpt(text)} looks like a decimal in base 64; set "
            "decimal.handling.mode=string on the connector, or schemas.enable=true on its "
            "converters"
        )


class ChangeReader:
    def __init__(self, mapping: FieldMapping, warn: Callable[[str], None]) -> None:
        self._mapping, self._warn = mapping, warn
        # The connector's own op is no column of the table.
        named = mapping.op_field
        self._has_states = (
            bool(mapping.add_values or mapping.remove_values)
            if named is None
            else named[:2] not in ("", "__")
        )
        self._old_rows = OldRows(are_full=mapping.full_old_rows)
        self._shapes: dict[tuple[object, ...], Fields] = {}
        self.first_fields: Fields | None = None

    def events(self, value: Row, key: Any, read_time: TimeReader | None) -> list[Event]:
        bare_rows = self._mapping.event_format == "debezium-unwrapped"
        change = read_change(value, self._mapping.ignore_values, bare_rows=bare_rows)
        new = self._new_pair(change)
        counts = new is not None and self._counts(change.new)
        old, counted = self._old_pair(change, key) if change.drops_old else (None, False)
        if change.may_replace and not counts:
            old, counted = new, None
        if not isinstance(value, Typed):
            _refuse_base_64([*(new or ()), *(old or ())])
        removes, adds = counted is not False, counts
        if counts and old == new:
            removes, adds = False, self._has_states and not counted
            if read_time and not adds:
                removes, adds = self._change_of_time(change)
        events = []
        if old and removes:
            events.append(Event(*old, REMOVE, read_time(change.time) if read_time else None))
        if new and adds:
            time = read_time(self._time_in(change.new) or change.time) if read_time else None
            events.append(Event(*new, ADD, time))
        return events

    def fields(self, row: Row) -> Fields:
        """A table's columns may have any usual name. Only `ts` is taken for the time unasked."""
        if (shape := tuple(row)) not in self._shapes:
            if len(self._shapes) >= _MOST_SHAPES:
                self._shapes.clear()
            names, mapping = [name for name in shape if isinstance(name, str)], self._mapping
            fields = recognise(names, mapping, with_time=bool(mapping.time_field))
            if mapping.time_field is None:
                fields = fields._replace(time=next((n for n in names if bare(n) == "ts"), None))
            for doubt in rival_ids(names, fields, mapping):
                self._warn(doubt)
            self._shapes[shape] = fields if self._has_states else fields._replace(op=None)
        return self._shapes[shape]

    def _pair(self, row: Row) -> Pair | None:
        """None for a row whose user or item is null, which links nothing."""
        fields = self.fields(row)
        user, item = _needed(row, "user", fields.user), _needed(row, "item", fields.item)
        return (
            None
            if user is None or item is None
            else (clean_id(user, "user"), clean_id(item, "item"))
        )

    def _new_pair(self, change: Change) -> Pair | None:
        if change.new is None:
            return None
        pair, fields = self._pair(change.new), self.fields(change.new)
        self.first_fields = self.first_fields or fields
        self._old_rows.note_new(change.new, fields)
        if pair is None and change.may_replace:
            raise InputError(
                "the user or the item is null, and an unwrapped row does not show what it was; "
                "send whole change events"
            )
        return pair

    def _old_pair(self, change: Change, key: Any) -> tuple[Pair | None, bool | None]:
        """Also returns whether the old row counted, or None if that is not known."""
        old, is_update = change.old, change.new is not None
        keyed = isinstance(key, dict) and all(_has(key, name) for name in self.fields(key)[:2])
        if old and all(_has(old, name) for name in self.fields(old)[:2]):
            if self._old_rows.is_true(old, self.fields(old), key, is_update=is_update):
                # With both ids in the key, a delete may show nothing else.
                return self._pair(old), None if keyed and not is_update else self._counts(old)
            keyed = keyed and any(look_up(key, n) != look_up(old, n) for n in self.fields(key)[:2])
        if keyed:  # Debezium sends a change of key as a delete
            return self._pair(key), None
        raise InputError(_NO_OLD_ROW)

    def _counts(self, row: Row | None) -> bool:
        """False for a row that is marked as deleted."""
        if row is None or not self._has_states:
            return True
        name = self.fields(row).op
        if name == "op" and name not in row:
            return True
        return self._mapping.row_counts(_needed(row, "op", name))

    def _time_in(self, row: Row | None) -> Any:
        name = None if row is None else self.fields(row).time
        time = None if row is None or name is None else _needed(row, "time", name)
        return date_of(time) if type(time) is int and time in _DAY_COUNTS else time

    def _change_of_time(self, change: Change) -> tuple[bool, bool]:
        """Whether to remove, and whether to add, for an update that keeps its user and item."""
        new = self._time_in(change.new)
        old = self._time_in(change.old) if change.old else None
        if new is None or new == old:
            return False, False
        try:
            is_earlier = times.parse_time(new, times.MAX_TIME) < times.parse_time(
                old, times.MAX_TIME
            )
        except InputError:
            is_earlier = False
        return is_earlier, True
