"""Reads the events in a decoded message, or in a record of a change stream."""

from collections.abc import Callable
from typing import Any

from dynsim.core.events import CLEAR, REMOVE, Event
from dynsim.core.input.ids import clean_id
from dynsim.errors import InputError, excerpt
from dynsim.formats import debezium
from dynsim.formats.changes import ChangeReader
from dynsim.formats.connect_schemas import without_schema
from dynsim.formats.decoding import MAX_EVENTS_PER_MESSAGE
from dynsim.formats.field_names import Fields, missing_field
from dynsim.formats.mapping import IGNORE, FieldMapping
from dynsim.formats.values import Row, TimeReader, look_up


def standard_fields(mapping: FieldMapping) -> Fields:
    return Fields(
        mapping.user_field or "user",
        mapping.item_field or "item",
        "op" if mapping.op_field is None else mapping.op_field or None,
        "ts" if mapping.time_field is None else mapping.time_field or None,
    )


def _refuse_unless_object(value: object) -> None:
    if not isinstance(value, dict):
        raise InputError(f"an event must be an object, not {excerpt(value)}")


def refuse_unless_plain(value: Any, mapping: FieldMapping) -> None:
    _refuse_unless_object(value)
    is_change = value.get("op") in ("c", "r", "u", "d") and debezium.is_envelope(value)
    if is_change and not mapping.user_field:
        raise InputError("this looks like a Debezium change event; set --event-format debezium")


class RecordReader:
    """`warn` and `counts_adds` are for a `ChangeReader`."""

    def __init__(
        self, mapping: FieldMapping, warn: Callable[[str], None], *, counts_adds: bool = False
    ) -> None:
        self._mapping, self._standard = mapping, standard_fields(mapping)
        self._changes = (
            None
            if mapping.event_format == "plain"
            else ChangeReader(mapping, warn, counts_adds=counts_adds)
        )

    @property
    def needs_key(self) -> bool:
        return self._mapping.reads_key or self._changes is not None

    @property
    def first_fields(self) -> Fields | None:
        return self._changes.first_fields if self._changes else self._standard

    def events(self, value: Any, key: Any, read_time: TimeReader | None) -> list[Event]:
        value, key = without_schema(value), without_schema(key)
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

    def _id(self, role: str, row: Row, path: str | None, from_key: object = None) -> str:
        value = look_up(row, path)
        if value is None and from_key is None and path not in row:
            raise missing_field(role, path, [str(name) for name in row])
        return clean_id(from_key if value is None else value, role)

    def _key_parts(self, key: Any) -> tuple[object, object]:
        """The user and the item that a key names. Either may be None."""
        if isinstance(key, dict):
            fields = self._changes.fields(key) if self._changes else self._standard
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
        if self._changes:
            _refuse_unless_object(value)
            return self._changes.events(value, key, read_time)
        refuse_unless_plain(value, self._mapping)
        fields = self._standard
        op = self._mapping.read_op(look_up(value, fields.op))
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
