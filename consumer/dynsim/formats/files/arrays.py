"""Moves columns between Python, NumPy and Arrow.

It shares buffers, since Arrow's own conversions import pandas, which takes as long as reading
three million rows.
"""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.input.text_column import TextColumn
from dynsim.core.native import Array

Arrow = Any  # an Arrow array
STRING = pa.large_string()

# Older writers of Parquet leave strings unmarked, as bytes.
_STRING_KINDS = (pa.string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


def strings(texts: Sequence[str]) -> Arrow:
    joined = "".join(texts)
    sizes = map(len, texts if joined.isascii() else map(str.encode, texts))
    offsets = np.zeros(len(texts) + 1, np.int64)
    np.cumsum(np.fromiter(sizes, np.int64, len(texts)), out=offsets[1:])
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(joined.encode())]
    return pa.Array.from_buffers(STRING, len(texts), buffers)


def integers(values: Array) -> Arrow:
    data = pa.py_buffer(np.ascontiguousarray(values, np.int64))
    return pa.Array.from_buffers(pa.int64(), len(values), [None, data])


def take(column: Arrow, rows: Array) -> Arrow:
    return column.take(integers(rows))


def numbers(column: Arrow) -> Array:
    """A null has whatever value lies under it."""
    if pa.types.is_floating(column.type):
        kind = np.dtype(f"f{column.type.byte_width}")
    else:
        kind = np.dtype(str(column.type))
    return np.frombuffer(
        column.buffers()[1] or b"", kind, len(column), column.offset * kind.itemsize
    )


def mask(column: Arrow) -> Array:
    """For a column of booleans with no nulls."""
    bits = np.frombuffer(column.buffers()[1] or b"", np.uint8)
    end = column.offset + len(column)
    return np.unpackbits(bits, count=end, bitorder="little")[column.offset :].view(np.bool_)


def nulls(column: Arrow) -> Array:
    return mask(column.is_null()) if column.null_count else np.zeros(len(column), np.bool_)


def lengths(column: Arrow) -> Array:
    """The bytes in each string."""
    return np.diff(TextColumn(column).offsets)


def text_of(column: Arrow) -> bytes:
    """All of the strings, run together. One search of this can rule out a search of each."""
    whole = TextColumn(column)
    return bytes(whole.text[whole.offsets[0] : whole.offsets[-1]])


def where(rows: Array) -> list[int]:
    found: list[int] = np.flatnonzero(rows).tolist()
    return found


def trimmed(column: Arrow) -> Arrow:
    """With no space around any string."""
    text = np.frombuffer(text_of(column), np.int8)  # signed, so all but ASCII is under a space too
    return column if text.min(initial=127) > ord(" ") else pc.utf8_trim_whitespace(column)


def simplified(column: Arrow) -> Arrow:
    """With a dictionary decoded, and strings of any kind as `STRING`."""
    if pa.types.is_dictionary(column.type):
        return simplified(column.dictionary).take(column.indices)
    if column.type in _STRING_KINDS:
        # Bytes that are not UTF-8 stay as they are, and are then refused row by row.
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(STRING)
    return column
