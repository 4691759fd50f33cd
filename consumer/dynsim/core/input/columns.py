"""Turns the columns that library users hold (lists, NumPy, pandas, Polars) into a batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dynsim.core.events import ADD, OP_NAMES, REMOVE, IdColumn
from dynsim.core.input.ids import exact_below
from dynsim.core.input.text_column import TextColumn
from dynsim.core.input.times import UNIX_UNITS, parse_time
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt

Column = Iterable[Any]

_OPS: dict[object, int] = {ADD: ADD, REMOVE: REMOVE} | {v: k for k, v in OP_NAMES.items()}
_STRING_TYPES = ("str", "string", "large_string", "string_view")
_LEAST_ROWS_FOR_ARROW = 10_000  # fewer are not worth the time that it takes to import


def is_sparse(values: object) -> bool:
    return hasattr(values, "tocsr")


def _refuse_unless_column(values: object, name: str) -> None:
    if is_sparse(values):
        raise InputError(
            f"{name} is a sparse matrix or a row of one, whose values are not ids; "
            "use SimilarityIndex.from_matrix, or pass the row's indices"
        )
    if isinstance(values, str | bytes | bytearray) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or a column, not {excerpt(values)}")


def _as_column(values: Any, name: str) -> list[Any] | Array:
    _refuse_unless_column(values, name)
    if not hasattr(values, "__array__"):
        return values if isinstance(values, list) else list(values)
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, not {array.ndim}")
    if type(values) is not np.ndarray and _hides_gaps(values, array):
        return list(values.to_pylist() if hasattr(values, "to_pylist") else values)
    return array if array.dtype.kind in "iufMm" else list(array.tolist())


def _hides_gaps(values: Any, array: Array) -> bool:
    """NumPy drops a mask, and turns nullable integers into floats, which rounds the large ones."""
    if np.ma.isMaskedArray(values):
        return bool(np.ma.is_masked(values))
    return array.dtype == np.float64 and bool(np.isnan(array).any())


def _arrow_strings(values: Any) -> TextColumn | None:
    """Polars, pandas and Arrow can share their strings, with no Python object for each."""
    kind = getattr(values, "dtype", None) or getattr(values, "type", None)
    shares = hasattr(values, "__arrow_c_stream__") or hasattr(values, "__arrow_c_array__")
    if not shares or str(kind).lower() not in _STRING_TYPES or len(values) < _LEAST_ROWS_FOR_ARROW:
        return None
    import pyarrow as pa

    chunks = values if hasattr(values, "__arrow_c_stream__") else [values]
    try:
        strings = pa.chunked_array(chunks).cast(pa.large_string()).combine_chunks()
    except UnicodeError:  # the other way names the row
        return None
    return None if strings.null_count else TextColumn(strings)


def whole_floats(column: Array) -> Array:
    """Which floats are integers that cannot have been rounded."""
    whole: Array = (np.abs(column) < exact_below(column.dtype)) & (column == np.floor(column))
    return whole


def id_column(values: Column, name: str) -> IdColumn:
    if isinstance(values, TextColumn):
        return values
    if (strings := _arrow_strings(values)) is not None:
        return strings
    column = _as_column(values, name)
    if isinstance(column, list):
        return column
    if column.dtype.kind == "f" and not (column.itemsize <= 8 and whole_floats(column).all()):
        return list(column)
    if column.dtype.kind in "Mm":
        raise InputError(f"{name} must hold strings or integers, not times")
    if column.dtype == np.uint64 and column.max(initial=0) >= 2**63:
        return list(column.tolist())
    return np.ascontiguousarray(column, np.int64)


def op_column(values: Column) -> Array:
    column = _as_column(values, "ops")
    if not isinstance(column, list):
        if column.dtype.kind not in "Mm" and (np.abs(column) == 1).all():
            return np.ascontiguousarray(column, np.int8)
        column = list(column.tolist())
    ops = [_OPS.get(op, 0) if isinstance(op, str | int | float | np.number) else 0 for op in column]
    if 0 in ops:
        row = ops.index(0)
        raise InputError(
            f"event {row}: the op must be 1, -1, 'add', 'remove' or 'clear', "
            f"not {excerpt(column[row])}"
        )
    return np.array(ops, np.int8)


def whole_column_of_times(column: Array) -> Array | None:
    """Milliseconds, if the times are all of one unit."""
    if column.dtype.kind == "M":
        return column.astype("datetime64[ms]").astype(np.int64)
    if column.dtype.kind in "iu" and column.min() >= 0:
        unit = next(unit for unit in UNIX_UNITS if int(column.min()) < unit[0])
        if int(column.max()) < min(unit[0], 2**63):
            return column.astype(np.int64) * unit[1] // unit[2]
    return None


def time_column(values: Column, latest: int) -> Array:
    column = _as_column(values, "times")
    if not isinstance(column, list) and len(column):
        whole = whole_column_of_times(column)
        if whole is not None and whole.min() >= 0 and whole.max() <= latest:
            return whole
        column = list((column.astype(str) if column.dtype.kind == "M" else column).tolist())
    times = np.empty(len(column), np.int64)
    for row, value in enumerate(column):
        try:
            times[row] = parse_time(value.item() if isinstance(value, np.number) else value, latest)
        except InputError as error:
            raise InputError(f"event {row}: {error}") from None
    return times
