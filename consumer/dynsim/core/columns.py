"""Turns the columns that library users hold (lists, NumPy, pandas, Polars) into a batch."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dynsim.core.events import ADD, OP_NAMES, REMOVE, IdColumn
from dynsim.core.native import Array
from dynsim.core.times import UNIX_UNITS, parse_time
from dynsim.errors import InputError, excerpt

Column = Iterable[Any]

_OPS: dict[object, int] = {ADD: ADD, REMOVE: REMOVE} | {v: k for k, v in OP_NAMES.items()}
_EXACT_FLOATS = 2**53


def _as_column(values: Column, name: str) -> list[Any] | Array:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list or a column, not {excerpt(values)}")
    if not hasattr(values, "__array__"):
        return values if isinstance(values, list) else list(values)
    array = np.asarray(values)
    if array.ndim != 1:
        raise InputError(f"{name} must have one dimension, not {array.ndim}")
    return array if array.dtype.kind in "iufM" else list(array.tolist())


def id_column(values: Column, name: str) -> IdColumn:
    column = _as_column(values, name)
    if isinstance(column, list):
        return column
    if column.dtype.kind == "f":
        # A data frame turns an integer column with gaps into floats.
        whole = (np.abs(column) < _EXACT_FLOATS) & (column == np.floor(column))
        cells = zip(column.tolist(), whole.tolist(), strict=True)
        return [int(value) if ok else value if value == value else None for value, ok in cells]
    if column.dtype.kind == "M":
        raise InputError(f"{name} must hold strings or integers, not dates")
    if column.dtype == np.uint64 and column.max(initial=0) >= 2**63:
        return list(column.tolist())
    return np.ascontiguousarray(column, np.int64)


def op_column(values: Column) -> Array:
    column = _as_column(values, "ops")
    if not isinstance(column, list):
        if column.dtype.kind != "M" and (np.abs(column) == 1).all():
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


def _whole_column_of_times(column: Array) -> Array | None:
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
        whole = _whole_column_of_times(column)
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
