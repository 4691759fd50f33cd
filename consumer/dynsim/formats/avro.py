"""Decodes Avro, so that a field which dynsim does not read cannot spoil a message."""

import functools
import io
import json
from collections.abc import Callable, Mapping
from typing import Any

import fastavro
from fastavro.read import LOGICAL_READERS

from dynsim.formats.decoding import check_nesting
from dynsim.formats.values import Typed, mark_single_floats


def _or_as_stored(read: Callable[..., Any], stored: Any, *schemas: Any) -> Any:
    """A timestamp may be past Python's last year, and a UUID may not be one."""
    try:
        return read(stored, *schemas)
    except (ValueError, ArithmeticError):
        return stored


for _name, _read in list(LOGICAL_READERS.items()):
    LOGICAL_READERS[_name] = functools.partial(_or_as_stored, _read)


class Schema:
    """`sources` are the schemas that the last one refers to, and then that one."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        named: dict[str, Any] = {}
        for source in sources.values():
            self._parsed = fastavro.parse_schema(json.loads(source), named)
        self._has_floats = any('"float"' in source for source in sources.values())

    def decode(self, body: bytes) -> Any:
        check_nesting(value := fastavro.schemaless_reader(io.BytesIO(body), self._parsed, None))
        value = mark_single_floats(value, body) if self._has_floats else value
        return Typed(value) if type(value) is dict else value
