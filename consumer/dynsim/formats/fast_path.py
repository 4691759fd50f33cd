"""Decodes a run of ordinary messages straight into columns, with no Python code for each event.

It gives up on anything unusual. The general reader then takes the run, and names any fault.
"""

import itertools
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from dynsim.core.events import ADD, REMOVE, EventBatch
from dynsim.formats.decoding import (
    MAX_EVENTS_PER_MESSAGE,
    MAX_NESTING,
    MSGPACK_STARTS,
    count_brackets,
)
from dynsim.formats.mapping import IGNORE, FieldMapping
from dynsim.formats.records import standard_fields

_USER, _ITEM, _OP = attrgetter("user"), attrgetter("item"), attrgetter("op")


def _event_type(names: dict[str, str], *, strict: bool) -> Any:
    fields = [
        ("user", str | int),
        ("item", str | int | None, None),
        ("op", str | int | None, None),
        ("time", str | int | float | None, None),
    ]
    one = msgspec.defstruct("Event", fields, rename=names, forbid_unknown_fields=strict, gc=False)  # type: ignore[arg-type]
    return one | list[one]  # type: ignore[valid-type]


class FastPath:
    @staticmethod
    def suits(mapping: FieldMapping) -> bool:
        names = set(standard_fields(mapping))
        simple = all(name and name.replace("-", "_").isidentifier() for name in names)
        return (
            simple and len(names) == 4 and mapping.event_format == "plain" and not mapping.reads_key
        )

    def __init__(self, mapping: FieldMapping) -> None:
        names = standard_fields(mapping)._asdict()
        # With no unknown fields, a message cannot be nested past the limit.
        strict = _event_type(names, strict=True)
        self._json = msgspec.json.Decoder(strict).decode
        self._msgpack = msgspec.msgpack.Decoder(strict).decode
        self._json_with_extras = msgspec.json.Decoder(_event_type(names, strict=False)).decode
        values = (*mapping.ops, *mapping.add_values, *mapping.remove_values, None, ADD, REMOVE)
        meanings = {value: mapping.read_op(value) for value in values}
        self._op_bytes = {value: op % 256 for value, op in meanings.items() if op != IGNORE}

    def batch(self, values: list[bytes]) -> EventBatch | None:
        try:
            events = self._decode(values)
            if list in map(type, events):
                lists = [each if type(each) is list else [each] for each in events]
                if max(map(len, lists)) > MAX_EVENTS_PER_MESSAGE:
                    return None
                events = list(itertools.chain.from_iterable(lists))
            ops = np.frombuffer(bytes(map(self._op_bytes.__getitem__, map(_OP, events))), np.int8)
            return EventBatch(list(map(_USER, events)), list(map(_ITEM, events)), ops)
        except (msgspec.DecodeError, ValueError, LookupError):
            return None

    def _decode(self, values: list[bytes]) -> list[Any]:
        if values[0][0] in MSGPACK_STARTS:
            return list(map(self._msgpack, values))
        try:
            return list(map(self._json, values))
        except msgspec.ValidationError:
            if max(map(count_brackets, values)) > MAX_NESTING:
                raise
            b"\n".join(values).decode()  # msgspec does not check the UTF-8 of fields that it skips
            return list(map(self._json_with_extras, values))
