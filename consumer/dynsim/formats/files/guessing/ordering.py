"""Notices where the order of the rows, which is what counts, goes against their times."""

import itertools

import numpy as np
import pyarrow.compute as pc

from dynsim.core.events import CLEAR, REMOVE
from dynsim.core.native import Array
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import STRING, Arrow
from dynsim.formats.files.event_columns import EventColumns
from dynsim.formats.files.notes import Reading

_MOST_REMOVALS_KEPT = 20_000
_BETWEEN = arrays.strings(["\0"])[0]


def _pairs(events: EventColumns) -> Arrow:
    return pc.binary_join_element_wise(
        events.users.cast(STRING), events.items.cast(STRING), _BETWEEN
    )


def _first_conflict(events: EventColumns, times: Array, earlier: dict[str, int]) -> int | None:
    assert events.ops is not None
    pairs = _pairs(events)
    removed = [*earlier, *arrays.take(pairs, np.flatnonzero(events.ops == REMOVE)).to_pylist()]
    rows = np.flatnonzero(arrays.mask(pc.is_in(pairs, arrays.strings(removed))))
    latest: dict[str, tuple[int, int]] = {}
    columns = arrays.take(pairs, rows).to_pylist(), events.ops[rows].tolist(), times[rows].tolist()
    for row, pair, op, time in zip(rows.tolist(), *columns, strict=True):
        last_op, last_time = latest.get(pair) or (REMOVE, earlier.get(pair, -1))
        if op != last_op and time < last_time:
            return row
        latest[pair] = op, time
    return None


def first_out_of_order(events: EventColumns, times: Array, reading: Reading) -> int | None:
    """The line of a row that undoes one with a later time. It remembers only recent removals."""
    assert events.ops is not None
    cleared = np.maximum.accumulate(np.where(events.ops == CLEAR, times, reading.latest_clear))
    if (after_clear := np.flatnonzero(times < cleared)).size:
        return int(events.lines[after_clear[0]])
    reading.latest_clear = int(cleared[-1])
    removals = np.flatnonzero(events.ops == REMOVE)[-_MOST_REMOVALS_KEPT:]
    in_order = times[0] >= reading.latest_removal and (np.diff(times) >= 0).all()
    if not in_order and (row := _first_conflict(events, times, reading.removals)) is not None:
        return int(events.lines[row])
    if removals.size:
        reading.latest_removal = max(reading.latest_removal, int(times[removals].max()))
        kept = reading.removals
        kept.update(
            zip(_pairs(events.take(removals)).to_pylist(), times[removals].tolist(), strict=True)
        )
        if len(kept) > 2 * _MOST_REMOVALS_KEPT:
            reading.removals = dict(
                itertools.islice(kept.items(), len(kept) - _MOST_REMOVALS_KEPT, None)
            )
    return None
