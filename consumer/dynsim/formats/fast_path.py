"""Decodes a run of ordinary messages straight into columns, with little Python code for each event.

It gives up on anything unusual. The general reader then takes the run, and names any fault.
"""

import itertools
from collections.abc import Iterable
from typing import Any, Literal

import msgspec
import numpy as np

from dynsim.core.events import ADD, REMOVE, EventBatch
from dynsim.core.input.flat_json import FlatJsonReader
from dynsim.formats.decoding import (
    MAX_EVENTS_PER_MESSAGE,
    MAX_NESTING,
    MSGPACK_STARTS,
    count_brackets,
)
from dynsim.formats.mapping import IGNORE, FieldMapping
from dynsim.formats.records import standard_fields

_RUNS_AFTER_A_MISS = 8


def _event_type(names: dict[str, str], ops: Iterable[object], *, strict: bool) -> Any:
    fields = [
        ("user", str | int),
        ("item", str | int | None, None),
        ("op", Literal[tuple(ops)], None),  # a literal is looked up, where a string is allocated
        ("time", str | int | float | None, None),
    ]
    one = msgspec.defstruct("Event", fields, rename=names, forbid_unknown_fields=strict, gc=False)  # type: ignore[arg-type]
    return one | list[one]  # type: ignore[valid-type]


class FastPath:
    @staticmethod
    def suits(mapping: FieldMapping) -> bool:
        names = set(standard_fields(mapping))
        simple = all(name and name.replace("-", "_").isidentifier() for name in names)
        is_plain = mapping.event_format == "plain" and not (mapping.reads_key or mapping.sign_field)
        return simple and len(names) == 4 and is_plain

    def __init__(self, mapping: FieldMapping) -> None:
        names = standard_fields(mapping)._asdict()
        values = (*mapping.ops, *mapping.add_values, *mapping.remove_values, None, ADD, REMOVE)
        # msgspec refuses a literal with a lone surrogate, which a flag's value can hold.
        meanings = {value: mapping.read_op(value) for value in values if str(value).isprintable()}
        self._op_bytes = {value: op % 256 for value, op in meanings.items() if op != IGNORE}
        words = {word: op for word, op in meanings.items() if type(word) is str and op != IGNORE}
        self._flat = FlatJsonReader(names["user"], names["item"], names["op"], words)
        self._runs_to_skip = 0
        # With no unknown fields, a message cannot be nested past the limit.
        strict = _event_type(names, meanings, strict=True)
        self._json = msgspec.json.Decoder(strict).decode
        self._msgpack = msgspec.msgpack.Decoder(strict).decode
        lenient = _event_type(names, meanings, strict=False)
        self._json_with_extras = msgspec.json.Decoder(lenient).decode

    def batch(self, values: list[bytes]) -> EventBatch | None:
        try:
            if (batch := self._flat_batch(values)) is not None:
                return batch
            decoded = self._decode(values)
            try:
                return self._columns(decoded)
            except AttributeError:  # some message is a list, which is cheaper to meet than to seek
                lists = [each if type(each) is list else [each] for each in decoded]
                if max(map(len, lists)) > MAX_EVENTS_PER_MESSAGE:
                    return None
                return self._columns(list(itertools.chain.from_iterable(lists)))
        except (msgspec.DecodeError, ValueError, LookupError):
            return None

    def _flat_batch(self, values: list[bytes]) -> EventBatch | None:
        """A topic's messages are mostly alike, so after a miss it does not try for a while."""
        if self._runs_to_skip:
            self._runs_to_skip -= 1
            return None
        batch = self._flat.batch(values)
        self._runs_to_skip = _RUNS_AFTER_A_MISS * (batch is None)
        return batch

    def _columns(self, events: list[Any]) -> EventBatch:
        op_bytes = self._op_bytes
        ops = np.frombuffer(bytes([op_bytes[event.op] for event in events]), np.int8)
        return EventBatch([event.user for event in events], [event.item for event in events], ops)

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
