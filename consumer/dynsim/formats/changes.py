"""Turns a table's change events into adds and removals, so that profiles follow its rows."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

from dynsim.core.events import ADD, REMOVE, Event
from dynsim.core.input import times
from dynsim.core.input.ids import clean_id
from dynsim.errors import InputError, excerpt
from dynsim.formats.connect_schemas import date_of
from dynsim.formats.debezium import Change, read_change
from dynsim.formats.field_names import Fields, bare, missing_field, recognise, rival_ids, weak_names
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.old_rows import OldRows, filled_beside_key
from dynsim.formats.values import Row, TimeReader, Typed, UnsetZero, look_up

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
_DELETED_ROWS_THAT_WARN = 100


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


def _is_earlier(time: object, other: object) -> bool:
    try:
        return times.parse_time(time, times.MAX_TIME) < times.parse_time(other, times.MAX_TIME)
    except InputError:
        return True  # a removal does no harm before an add


class _Link(NamedTuple):
    """What a row says. `counts` is false if it is marked as deleted, and None if unknown."""

    pair: Pair
    counts: bool | None


class ChangeReader:
    """`counts_adds` says that an item needs several adds, so a removal would lose something."""

    def __init__(
        self, mapping: FieldMapping, warn: Callable[[str], None], *, counts_adds: bool
    ) -> None:
        self._mapping, self._warn, self._counts_adds = mapping, warn, counts_adds
        self._old_rows = OldRows(are_full=mapping.full_old_rows)
        self._shapes: dict[tuple[object, ...], Fields] = {}
        self.first_fields: Fields | None = None
        self._deleted_rows: int | None = 0  # until one counts

    def events(self, value: Row, key: Any, read_time: TimeReader | None) -> list[Event]:
        bare_rows = self._mapping.event_format == "debezium-unwrapped"
        change = read_change(value, self._mapping.ignore_values, bare_rows=bare_rows)
        new = self._new_link(change)
        old = self._old_link(change, key) if change.drops_old else None
        if new and change.may_replace and not new.counts:
            old = _Link(new.pair, None)
        if not isinstance(value, Typed):
            _refuse_base_64([name for link in (old, new) if link for name in link.pair])
        if old and new and new.counts and old.pair == new.pair:
            removes, adds = self._for_the_same_pair(change, old, with_times=read_time is not None)
        else:
            removes, adds = bool(old and old.counts is not False), bool(new and new.counts)
        events = []
        if old and removes:
            events.append(Event(*old.pair, REMOVE, read_time(change.time) if read_time else None))
        if new and adds:
            time = read_time(self._time_in(change.new) or change.time) if read_time else None
            events.append(Event(*new.pair, ADD, time))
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
            for doubt in (*weak_names(names, fields, mapping), *rival_ids(names, fields, mapping)):
                self._warn(doubt)
            self._shapes[shape] = fields._replace(op=self._state_column(fields, names))
        return self._shapes[shape]

    def _state_column(self, fields: Fields, names: list[str]) -> str | None:
        named = self._mapping.op_field
        if named is None:
            return fields.op if self._mapping.names_states else None
        is_the_connectors = named.startswith("__") or (named == "op" and named not in names)
        return None if is_the_connectors else fields.op

    def _link(self, row: Row, *, shows_state: bool = True) -> _Link | None:
        """None for a row whose user or item is null, which links nothing."""
        fields = self.fields(row)
        user, item = _needed(row, "user", fields.user), _needed(row, "item", fields.item)
        if user is None or item is None:
            return None
        if isinstance(user, UnsetZero) or isinstance(item, UnsetZero):
            self._warn(
                "a user or an item is 0, which is also how Protobuf sends a null; if the column "
                "may be null, set optional.for.nullables=true on the converter"
            )
        pair = clean_id(user, "user"), clean_id(item, "item")
        if not shows_state:
            return _Link(pair, None)
        return _Link(pair, not fields.op or self._mapping.row_counts(_needed(row, "op", fields.op)))

    def _new_link(self, change: Change) -> _Link | None:
        if change.new is None:
            return None
        link, fields = self._link(change.new), self.fields(change.new)
        if not self.first_fields and self._mapping.names_states and not fields.op:
            self._warn(
                "found no column for --add-values or --remove-values to apply to, so every row "
                "counts; name it with --op-field"
            )
        self.first_fields = self.first_fields or fields
        if link and self._deleted_rows is not None:
            self._deleted_rows = None if link.counts else self._deleted_rows + 1
            if self._deleted_rows == _DELETED_ROWS_THAT_WARN:
                self._warn(
                    f"none of the first {self._deleted_rows} rows counts, going by its "
                    f"{excerpt(fields.op)}; check --add-values and --remove-values"
                )
        self._old_rows.note_new(change.new, fields)
        if link is None and change.may_replace:
            raise InputError(
                "the user or the item is null, and an unwrapped row does not show what it was; "
                "send whole change events"
            )
        return link

    def _old_link(self, change: Change, key: Any) -> _Link | None:
        old, is_update = change.old, change.new is not None
        key_has_ids = isinstance(key, dict) and self._has_ids(key)
        if old and self._has_ids(old):
            fields = self.fields(old)
            if self._old_rows.is_true(old, fields, key, is_update=is_update):
                # With both ids in its primary key, a deleted row may show nothing else.
                filled = filled_beside_key(old, key)
                shows_more = fields.op in filled and len(filled) > 1
                return self._link(old, shows_state=is_update or not key_has_ids or shows_more)
            if key_has_ids and all(look_up(key, n) == look_up(old, n) for n in fields[:2]):
                raise InputError(_NO_OLD_ROW)  # the key was made from the stand-ins
        if key_has_ids:  # Debezium sends a change of key as a delete
            return self._link(key, shows_state=False)
        raise InputError(_NO_OLD_ROW)

    def _has_ids(self, row: Row) -> bool:
        return all(_has(row, name) for name in self.fields(row)[:2])

    def _time_in(self, row: Row | None) -> Any:
        name = None if row is None else self.fields(row).time
        time = None if row is None or name is None else _needed(row, "time", name)
        return date_of(time) if type(time) is int and time in _DAY_COUNTS else time

    def _for_the_same_pair(
        self, change: Change, old: _Link, *, with_times: bool
    ) -> tuple[bool, bool]:
        """Whether to remove, and whether to add, for an update of a row that now counts."""
        may_be_revived = not old.counts and bool(change.new and self.fields(change.new).op)
        new_time = self._time_in(change.new) if with_times else None
        if new_time is None or old.counts is False:
            return False, may_be_revived
        if old.counts is None:  # the time may have moved either way
            return not self._counts_adds, True
        old_time = self._time_in(change.old)
        return (False, False) if new_time == old_time else (_is_earlier(new_time, old_time), True)
