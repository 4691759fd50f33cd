"""Reads the events in a decoded record: a message, a line of JSON or a Parquet row."""

from collections.abc import Callable
from typing import Any

from dynsim.core.events import ADD, CLEAR, REMOVE, Event
from dynsim.core.ids import clean_id
from dynsim.errors import InputError, excerpt
from dynsim.formats import debezium
from dynsim.formats.debezium import Row
from dynsim.formats.decoding import MAX_EVENTS_PER_MESSAGE
from dynsim.formats.field_names import Fields, missing_field, recognise
from dynsim.formats.mapping import IGNORE, FieldMapping

# Turns a record's time, which is None if it has none, into the event's.
TimeReader = Callable[[Any], Any]

_MOST_SHAPES = 256


def standard_fields(mapping: FieldMapping) -> Fields:
    return Fields(
        mapping.user_field or "user",
        mapping.item_field or "item",
        "op" if mapping.op_field is None else mapping.op_field or None,
        "ts" if mapping.time_field is None else mapping.time_field or None,
    )


def look_up(row: Row, path: str | None) -> Any:
    """The value of a field, by its name or else by a dotted path. None if there is none."""
    if path is None:
        return None
    if path in row or "." not in path:
        return row.get(path)
    value: Any = row
    for step in path.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return value


class RecordReader:
    """`recognising` lets fields have any usual name, where they otherwise need the standard one."""

    def __init__(self, mapping: FieldMapping, *, recognising: bool, with_time: bool) -> None:
        self._mapping = mapping
        self._recognising = recognising or mapping.event_format != "plain"
        self._with_time = with_time
        self._standard = standard_fields(mapping)
        self._shapes: dict[tuple[object, ...], Fields] = {}
        self.saw_op_field = False
        self.first_fields: Fields | None = None

    @property
    def needs_key(self) -> bool:
        return self._mapping.reads_key or self._mapping.event_format != "plain"

    def events(self, value: Any, key: Any, read_time: TimeReader | None) -> list[Event]:
        value, key = debezium.without_schema(value), debezium.without_schema(key)
        if value is None:
            return self._read_null(key, read_time)
        if not isinstance(value, list):
            return self._read_one(value, key, read_time)
        if len(value) > MAX_EVENTS_PER_MESSAGE:
            raise InputError(f"the list holds more than {MAX_EVENTS_PER_MESSAGE:,} events")
        events = []
        for place, each in enumerate(value):
            try:
                events += self._read_one(each, key, read_time)
            except InputError as error:
                raise InputError(f"event {place} of the list: {error}") from None
        return events

    def _fields(self, row: Row) -> Fields:
        if not self._recognising:
            return self._standard
        shape = tuple(row)
        if shape not in self._shapes:
            if len(self._shapes) >= _MOST_SHAPES:
                self._shapes.clear()
            names = [name for name in shape if isinstance(name, str)]
            self._shapes[shape] = recognise(names, self._mapping, with_time=self._with_time)
            self.first_fields = self.first_fields or self._shapes[shape]
        return self._shapes[shape]

    def _id(self, role: str, row: Row, path: str | None, from_key: object = None) -> str:
        value = look_up(row, path)
        if value is None and from_key is None and path not in row:
            raise missing_field(role, path, [str(name) for name in row])
        return clean_id(from_key if value is None else value, role)

    def _key_parts(self, key: Any) -> tuple[object, object]:
        """The user and the item that a key names. Either may be None."""
        if isinstance(key, dict):
            fields = self._fields(key)
            return look_up(key, fields.user), look_up(key, fields.item)
        separator = self._mapping.key_separator
        if separator and isinstance(key, str) and separator in key:
            user, _, item = key.partition(separator)
            return user, item
        return (key if self._mapping.user_from_key else None), None

    def _read_null(self, key: Any, read_time: TimeReader | None) -> list[Event]:
        style = self._mapping.event_format
        if style == "debezium":
            return []  # the tombstone after a delete that was already read
        if style == "plain" and not self._mapping.null_is_remove:
            raise InputError("the value is null; on a topic, --null-is-remove makes it a removal")
        user, item = self._key_parts(key)
        if user is None or item is None:
            remedy = (
                "key by an object with both fields, or set --key-separator"
                if style == "plain"
                else "set delete.tombstone.handling.mode=rewrite, with REPLICA IDENTITY FULL"
            )
            raise InputError(
                f"a null value needs a key with the user and the item, not {excerpt(key)}; {remedy}"
            )
        time = read_time(None) if read_time else None
        return [Event(clean_id(user, "user"), clean_id(item, "item"), REMOVE, time)]

    def _read_one(self, value: Any, key: Any, read_time: TimeReader | None) -> list[Event]:
        if not isinstance(value, dict):
            raise InputError(f"an event must be an object, not {excerpt(value)}")
        if self._mapping.event_format != "plain":
            return self._read_change(value, key, read_time)
        if (
            value.get("op") in ("c", "r", "u", "d")
            and debezium.is_envelope(value)
            and not self._mapping.user_field
        ):
            raise InputError("this looks like a Debezium change event; set --event-format debezium")
        fields = self._fields(value)
        given_op = look_up(value, fields.op)
        self.saw_op_field |= given_op is not None or fields.op in value
        op = self._mapping.read_op(given_op)
        if op == IGNORE:
            return []
        key_user, key_item = self._key_parts(key) if self._mapping.reads_key else (None, None)
        if self._mapping.user_from_key:
            user = clean_id(key_user, "user in the record's key")
        else:
            user = self._id("user", value, fields.user, key_user)
        item = None if op == CLEAR else self._id("item", value, fields.item, key_item)
        time = read_time(look_up(value, fields.time)) if read_time and op != CLEAR else None
        return [Event(user, item, op, time)]

    def _pair(self, row: Row) -> tuple[str, str]:
        fields = self._fields(row)
        return self._id("user", row, fields.user), self._id("item", row, fields.item)

    def _old_pair(self, change: debezium.Change, key: Any) -> tuple[str, str]:
        for row in (change.old, key):
            # A key with both columns will do: Debezium sends a change of key as a delete.
            if isinstance(row, dict):
                try:
                    pair = self._pair(row)
                except InputError:
                    continue
                if not debezium.is_stand_in(*pair):
                    return pair
        raise InputError(debezium.NO_OLD_ROW)

    def _read_change(self, value: Row, key: Any, read_time: TimeReader | None) -> list[Event]:
        mapping = self._mapping
        bare_rows = mapping.event_format == "debezium-unwrapped"
        change = debezium.read_change(value, mapping.ignore_values, bare_rows=bare_rows)
        new = None if change.new is None else self._pair(change.new)
        old = self._old_pair(change, key) if change.drops_old else None
        events = []
        if old and old != new:
            events.append(Event(*old, REMOVE, read_time(change.time) if read_time else None))
        if change.new and new and old != new:
            time = look_up(change.new, mapping.time_field) if mapping.time_field else change.time
            events.append(Event(*new, ADD, read_time(time) if read_time else None))
        return events
