"""Reads a column of cells as times, by the rule of `parse_time` but a column at a time."""

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.input.columns import whole_column_of_times
from dynsim.core.native import Array
from dynsim.errors import InputError
from dynsim.formats.event_messages import unmistakable_time
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import STRING, Arrow
from dynsim.formats.files.cells import Problems, Values, as_list
from dynsim.formats.files.options import CheckedTimes
from dynsim.formats.values import TimeReader

_PER_MILLISECOND = {"ms": 1, "us": 10**3, "ns": 10**6}
_MILLISECONDS_IN_A_DAY = 86_400_000


def _is_calendar(values: Values) -> bool:
    kind = getattr(values, "type", pa.null())
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def _calendar_milliseconds(column: Arrow) -> Array:
    """By way of integers, since a database's "infinity" is past Python's last year."""
    if pa.types.is_date32(column.type):
        return arrays.numbers(column.view(pa.int32())).astype(np.int64) * _MILLISECONDS_IN_A_DAY
    ticks, unit = arrays.numbers(column.view(pa.int64())), getattr(column.type, "unit", "ms")
    return ticks.clip(-1, 2**52) * 1000 if unit == "s" else ticks // _PER_MILLISECOND[unit]


def _parsed(cells: Arrow) -> Arrow:
    """Numbers or timestamps, if every string is one or the other."""
    if arrays.mask(pc.ascii_is_decimal(cells)).all():
        kinds = [pa.int64()]
    elif cells[0].as_py()[4:5] == "-":
        kinds = [pa.timestamp("ns", "UTC"), pa.timestamp("ns")]
    else:
        kinds = [pa.float64()]
    for kind in kinds:
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:1].cast(kind)  # a cast that fails is slow, as it goes on to the end
            return cells.cast(kind)
    return cells


def all_at_once(column: Arrow) -> Array | None:
    """Milliseconds, if every time is there and they are all of one common form."""
    if column.null_count:
        return None
    column = _parsed(column) if column.type == STRING else column
    if _is_calendar(column):
        return _calendar_milliseconds(column)
    if pa.types.is_integer(column.type):
        return whole_column_of_times(arrays.numbers(column))
    if column.type == pa.float64():
        seconds = arrays.numbers(column)
        if ((seconds >= 0) & (seconds < 10**11)).all():
            return np.asarray(np.rint(seconds * 1000), np.int64)
    return None


def time_values(values: Values) -> list[Any]:
    """As a message could hold them. An empty cell is None."""
    if not _is_calendar(values):
        return [None if value == "" or value != value else value for value in as_list(values)]
    assert not isinstance(values, list)
    times = zip(_calendar_milliseconds(values).tolist(), arrays.nulls(values).tolist(), strict=True)
    return [None if missing else unmistakable_time(time) for time, missing in times]


def read_times(values: Values, read_time: TimeReader) -> tuple[Array, Problems]:
    """Milliseconds if they are checked, and otherwise whatever `read_time` gives."""
    checked = isinstance(read_time, CheckedTimes)
    if isinstance(read_time, CheckedTimes) and not isinstance(values, list):
        times = all_at_once(values)
        if times is not None and times.min() >= 0 and times.max() <= read_time.latest:
            return times, {}
    each = time_values(values)
    times, problems = np.zeros(len(each), np.int64 if checked else object), {}
    for row, value in enumerate(each):
        try:
            times[row] = read_time(value)
        except InputError as error:
            problems[row] = str(error)
    return times, problems
