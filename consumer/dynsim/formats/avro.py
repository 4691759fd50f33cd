"""Decodes Avro, so that a field which dynsim does not read cannot spoil a message."""

import functools
import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from dynsim.formats.decoding import check_nesting
from dynsim.formats.values import Typed, mark_single_floats, scaled_integer

_DECIMAL = "dynsim-decimal"  # fastavro's own refuses a wrong precision, or rounds to it
_NESTED = ("type", "fields", "items", "values")
_NEEDED = (*_NESTED, "name", "namespace", "symbols", "size", "logicalType", "scale")


def _or_as_stored(read: Callable[..., Any], stored: Any, *schemas: Any) -> Any:
    """A timestamp may be past Python's last year, and a UUID may not be one."""
    try:
        return read(stored, *schemas)
    except (ValueError, ArithmeticError):
        return stored


def _read_decimal(stored: bytes, schema: Any, *_: Any) -> Any:
    return scaled_integer(stored, int(str(schema.get("scale", 0))))


LOGICAL_READERS[f"bytes-{_DECIMAL}"] = LOGICAL_READERS[f"fixed-{_DECIMAL}"] = _read_decimal
for _name, _read in list(LOGICAL_READERS.items()):
    LOGICAL_READERS[_name] = functools.partial(_or_as_stored, _read)


def _only_what_reading_needs(schema: Any) -> Any:
    """A registry accepts defaults and the like that fastavro would refuse."""
    if isinstance(schema, list):
        return list(map(_only_what_reading_needs, schema))
    if not isinstance(schema, dict):
        return schema
    kept = {name: value for name, value in schema.items() if name in _NEEDED}
    if kept.get("logicalType") == "decimal":
        kept["logicalType"] = _DECIMAL
    return kept | {name: _only_what_reading_needs(kept[name]) for name in kept.keys() & _NESTED}


class Schema:
    """`sources` are the schemas that the last one refers to, and then that one."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        named: dict[str, Any] = {}
        for number, source in enumerate(sources.values()):
            # Only a record remembers the types that it refers to. Around a value, it adds no byte.
            field = {"name": "value", "type": _only_what_reading_needs(json.loads(source))}
            around = {"type": "record", "name": f"dynsim_{number}", "fields": [field]}
            self._parsed = fastavro.parse_schema(around, named)
        self._has_floats = any('"float"' in source for source in sources.values())

    def decode(self, body: bytes) -> Any:
        around: Any = fastavro.schemaless_reader(
            io.BytesIO(body), self._parsed, None, handle_unicode_errors="surrogateescape"
        )
        check_nesting(value := around["value"])
        value = mark_single_floats(value, body) if self._has_floats else value
        return Typed(value) if type(value) is dict else value
