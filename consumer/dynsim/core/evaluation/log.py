"""The events that an evaluation is made on, and what they leave each user holding."""

import sys
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from dynsim.core.events import ADD, CLEAR, EventBatch
from dynsim.core.input.columns import Column, id_column, op_column, time_column
from dynsim.core.input.times import MAX_TIME
from dynsim.core.native import Array

Profiles = dict[str, set[str]]


class Log(NamedTuple):
    """Columns of events. The ids are strings, in arrays of objects."""

    users: Array
    items: Array
    ops: Array
    times: Array | None

    @classmethod
    def of(
        cls, users: Column, items: Column, ops: Column | None = None, times: Column | None = None
    ) -> Self:
        batch = EventBatch(
            id_column(users, "users"),
            id_column(items, "items"),
            None if ops is None else op_column(ops),
            None if times is None else time_column(times, MAX_TIME),
        )
        users, items = (
            np.fromiter(map(sys.intern, map(str, ids)), object, len(batch))
            for ids in (batch.users, batch.items)
        )
        return cls(
            users,
            items,
            np.full(len(batch), ADD, np.int8) if batch.ops is None else batch.ops,
            batch.times,
        )

    def take(self, rows: Array | slice) -> Self:
        times = None if self.times is None else self.times[rows]
        return type(self)(self.users[rows], self.items[rows], self.ops[rows], times)

    def events(self) -> Iterator[tuple[str, str, int]]:
        return zip(self.users.tolist(), self.items.tolist(), self.ops.tolist(), strict=True)

    def profiles(self) -> Profiles:
        """What is held after all of it."""
        held: Profiles = defaultdict(set)
        for event in self.events():
            change(held, *event)
        return {user: items for user, items in held.items() if items}

    def new_adds(self) -> Array:
        """The rows that add an item which their user does not hold just then."""
        held: Profiles = defaultdict(set)
        changes = np.fromiter((bool(change(held, *event)) for event in self.events()), np.bool_)
        return np.flatnonzero(changes & (self.ops == ADD))

    def rows_without(self, pairs: Profiles) -> Array:
        """Those that are about none of these users' items."""
        is_kept = (
            op == CLEAR or item not in pairs.get(user, ()) for user, item, op in self.events()
        )
        return np.flatnonzero(np.fromiter(is_kept, np.bool_, len(self.ops)))


def change(held: Profiles, user: str, item: str, op: int) -> list[str]:
    """Applies an event to a `defaultdict` of sets, and returns the items that came or went."""
    own = held[user]
    changed = sorted(own) if op == CLEAR else [item] * ((item in own) != (op == ADD))
    own.symmetric_difference_update(changed)
    return changed
