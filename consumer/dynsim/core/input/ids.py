"""What counts as the id of a user or an item: one rule for every call, file and message."""

import datetime
import enum
import uuid
from decimal import Decimal

import msgspec
import numpy as np

from dynsim.core.native import lib
from dynsim.errors import InputError, excerpt

MAX_ID_BYTES: int = lib.DS_MAX_ID_BYTES
_TOO_MANY_BITS = 4 * MAX_ID_BYTES
_CALENDAR_TYPES = (datetime.date, datetime.datetime, datetime.time, datetime.timedelta)
_NAMES_FOR_NOTHING = ("NAType", "NaTType", "MaskedConstant")

# C reads the strings and integers in this, and refuses the rest. By default a Decimal would pass
# for a string, and miss the rule for numbers.
pack_ids = msgspec.msgpack.Encoder(decimal_format="number").encode


class SingleFloat(float):
    """A number that a message held in 32 bits."""


def exact_below(kind: type | np.dtype[np.floating]) -> int:
    """From here on, a float of this kind may be some other integer, rounded."""
    return 2 << int(np.finfo(np.float32 if kind is SingleFloat else kind).nmant)


def _whole_float(value: float | np.floating, role: str) -> int:
    if value != value:
        raise InputError(f"the {role} is missing")
    if not value.is_integer():
        raise _not_an_id(value, role)
    kind = type(value) if isinstance(value, np.floating | SingleFloat) else float
    if abs(int(value)) >= exact_below(kind):
        raise InputError(
            f"the {role} {excerpt(value)} is a float so large that it may have been rounded; "
            "keep such ids as integers or strings"
        )
    return int(value)


def _whole_decimal(value: Decimal, role: str) -> int:
    if not value.is_finite() or value != value.to_integral_value():
        raise _not_an_id(value, role)
    if value and value.adjusted() > MAX_ID_BYTES:
        raise _too_long(role)
    return int(value)


def _not_an_id(value: object, role: str) -> InputError:
    return InputError(f"the {role} must be a string or an integer, not {excerpt(value)}")


def _too_long(role: str) -> InputError:
    return InputError(f"the {role} is longer than {MAX_ID_BYTES:,} bytes")


def is_nothing(value: object) -> bool:
    """Whether it is one of the ways in which Python and data frames spell a gap."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    return value is None or type(value).__name__ in _NAMES_FOR_NOTHING


def _as_text(value: object, role: str) -> str:
    if isinstance(value, enum.Enum):
        return _as_text(value.value, role)
    if isinstance(value, int) and value.bit_length() > _TOO_MANY_BITS:
        raise _too_long(role)
    if isinstance(value, bool | np.timedelta64):
        raise _not_an_id(value, role)
    if isinstance(value, str | int | np.integer | uuid.UUID):
        return str(value)
    if isinstance(value, float | np.floating):
        return str(_whole_float(value, role))
    if isinstance(value, Decimal):
        return str(_whole_decimal(value, role))
    if type(value) in _CALENDAR_TYPES:  # as `pack_ids` spells them
        return str(msgspec.to_builtins(value))
    if is_nothing(value):
        raise InputError(f"the {role} is missing")
    raise _not_an_id(value, role)


def clean_id(value: object, role: str) -> str:
    """Returns the id as text, or says what is wrong with it. `role` is "user" or "item"."""
    text = value if type(value) is str else _as_text(value, role)
    if not text:
        raise InputError(f"the {role} is empty")
    try:
        size = len(text) if text.isascii() else len(text.encode())
    except UnicodeEncodeError:
        raise InputError(f"the {role} {excerpt(text)} is not valid Unicode") from None
    if size > MAX_ID_BYTES:
        raise InputError(f"the {role} {excerpt(text, 30)} is longer than {MAX_ID_BYTES:,} bytes")
    return text
