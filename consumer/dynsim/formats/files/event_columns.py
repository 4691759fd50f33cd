"""Checked events, as columns."""

from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.events import ADD, CLEAR, Event, EventBatch, IdColumn
from dynsim.core.input.text_column import TextColumn
from dynsim.core.native import Array
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import STRING, Arrow


def _for_c(ids: Arrow) -> IdColumn:
    return TextColumn(ids) if ids.type == STRING else arrays.numbers(ids)


class EventColumns(NamedTuple):
    """Ids are int64 or strings. Without `ops`, all are adds."""

    users: Arrow
    items: Arrow
    ops: Array | None
    times: Array | None
    lines: Array

    @classmethod
    def of(cls, events: Sequence[Event], lines: Sequence[int], *, with_times: bool) -> Self:
        return cls(
            arrays.strings([event.user for event in events]),
            arrays.strings([event.item or "" for event in events]),
            np.array([event.op for event in events], np.int8),
            np.fromiter((event.time for event in events), object) if with_times else None,
            np.array(lines, np.int64),
        )

    def take(self, rows: Array) -> Self:
        ops, times = (None if each is None else each[rows] for each in (self.ops, self.times))
        users, items = arrays.take(self.users, rows), arrays.take(self.items, rows)
        return type(self)(users, items, ops, times, self.lines[rows])

    def in_both_directions(self) -> Self:
        """Each event is followed by its reverse, unless it is a clear or its own reverse."""
        users, items, count = self.users, self.items, len(self.lines)
        if users.type != items.type:
            users, items = users.cast(STRING), items.cast(STRING)
        reversible = ~arrays.mask(pc.equal(users, items))
        if self.ops is not None:
            reversible &= self.ops != CLEAR
        rows = np.repeat(np.arange(count), 1 + reversible)
        shift = count * (np.diff(rows, prepend=-1) == 0)
        both = pa.concat_arrays([users, items])
        ops, times = (None if each is None else each[rows] for each in (self.ops, self.times))
        users, items = arrays.take(both, rows + shift), arrays.take(both, rows + count - shift)
        return type(self)(users, items, ops, times, self.lines[rows])

    def to_batch(self, *, in_order: bool) -> EventBatch:
        times = None if self.times is None else np.ascontiguousarray(self.times, np.int64)
        return EventBatch(
            _for_c(self.users), _for_c(self.items), self.ops, times, in_order=in_order
        )

    def events(self) -> Iterator[Event]:
        users, items = (ids.cast(STRING).to_pylist() for ids in (self.users, self.items))
        times = [None] * len(users) if self.times is None else self.times.tolist()
        if self.ops is not None:
            for row in arrays.where(self.ops == CLEAR):
                items[row] = times[row] = None
        ops = repeat(ADD) if self.ops is None else self.ops.tolist()
        return map(Event._make, zip(users, items, ops, times, strict=False))
