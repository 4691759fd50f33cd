"""JSON or MessagePack, told apart by the first byte, and within limits."""

import codecs
from typing import Any

import msgspec

from dynsim.errors import InputError
from dynsim.formats.values import mark_single_floats

MAX_MESSAGE_BYTES = 16 << 20
MAX_EVENTS_PER_MESSAGE = 100_000
MAX_NESTING = 64

MSGPACK_STARTS = frozenset([*range(0x80, 0xA0), 0xC0, 0xDC, 0xDD, 0xDE, 0xDF])

_FLOAT_32 = 0xCA
_TOO_DEEP = f"the value is nested more than {MAX_NESTING} levels deep"


def check_nesting(value: object) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [each for each in level if isinstance(each, dict | list)]
        if not containers:
            return
        level = [v for each in containers for v in (each.values() if type(each) is dict else each)]
    raise InputError(_TOO_DEEP)


def count_brackets(data: bytes) -> int:
    """A quick upper bound on the depth of JSON."""
    return data.count(b"{") + data.count(b"[")


def _as_utf8(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> Any:
    if not data:
        raise InputError("the value is empty")
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(f"the value is longer than {MAX_MESSAGE_BYTES:,} bytes")
    packed = data[0] in MSGPACK_STARTS
    try:
        value = msgspec.msgpack.decode(data) if packed else msgspec.json.decode(_as_utf8(data))
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except (msgspec.DecodeError, ValueError, TypeError, OverflowError) as error:
        kind = "MessagePack" if packed else "JSON"
        raise InputError(f"the value is not valid {kind}: {error}") from None
    if (len(data) if packed else count_brackets(data)) > MAX_NESTING:
        check_nesting(value)
    return mark_single_floats(value, data) if packed and _FLOAT_32 in data else value
