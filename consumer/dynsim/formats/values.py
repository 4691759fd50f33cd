"""Finds a field in a decoded record, and sees through the wrappers that some formats put on it."""

import base64
import contextlib
import decimal
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from dynsim.core.input.ids import SingleFloat, exact_below

Row = dict[str, Any]

# Turns a record's time, which is None if it has none, into the event's.
TimeReader = Callable[[Any], Any]

_MONGODB_NUMBERS = ("$numberLong", "$numberInt", "$numberDecimal")
_LONGEST_DECIMAL = 600


class Typed(dict[str, Any]):
    """A record that came with its schema, so its strings are known to be text."""


class UnsetZero(int):
    """Protobuf cannot tell 0 from a field that was left out. It is an id, but it is no time."""


class UnsetFalse(UnsetZero):
    def __repr__(self) -> str:
        return "False"


def scaled_integer(data: str | bytes, scale: int) -> decimal.Decimal:
    """A decimal as Kafka Connect writes one. In JSON, its bytes are in base 64."""
    if len(data) > _LONGEST_DECIMAL:
        raise ValueError("the decimal is too long")
    data = base64.b64decode(data, validate=True) if isinstance(data, str) else data
    return decimal.Decimal(f"{int.from_bytes(data, signed=True)}E{-scale}")


def plain_value(value: Any) -> Any:
    """Unwraps MongoDB's extended JSON, and a decimal that carries its own scale."""
    if type(value) is not dict:
        return value
    with contextlib.suppress(ValueError, TypeError, ArithmeticError):
        if value.keys() - {"precision"} == {"scale", "value"}:
            return scaled_integer(value["value"], value["scale"])
        ((kind, inner),) = value.items()
        if kind in ("$oid", "$uuid", "$date"):
            return plain_value(inner)
        if kind in _MONGODB_NUMBERS:
            return decimal.Decimal(inner)
        if kind == "$numberDouble":
            return float(inner)
    return value


def look_up(row: Row, path: str | None) -> Any:
    """The value of a field, by its name or else by a dotted path. None if there is none."""
    if path is None:
        return None
    if path in row or "." not in path:
        return plain_value(row.get(path))
    return _follow(row, path.split("."))


def _follow(value: Any, steps: list[str]) -> Any:
    """Through a list of records, a path leads to a list."""
    for taken, step in enumerate(steps):
        if isinstance(value, list):
            return [_follow(each, steps[taken:]) for each in value]
        value = value.get(step) if isinstance(value, dict) else None
    return plain_value(value)


def mark_single_floats(value: Any, data: bytes) -> Any:
    """Decoders widen a 32-bit float, which hides that a large one may have been rounded."""
    if type(value) is float and abs(value) >= exact_below(np.float32):
        is_double = any(struct.pack(order, value) in data for order in ("<d", ">d"))
        return value if is_double else SingleFloat(value)
    if type(value) is dict:
        return {name: mark_single_floats(each, data) for name, each in value.items()}
    return [mark_single_floats(each, data) for each in value] if type(value) is list else value
