"""Writes events in the standard form, for an app's event topic."""

from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import repeat

import msgspec

from dynsim.core.events import ADD, CLEAR, OP_NAMES, EventBatch
from dynsim.core.input.columns import Column, id_column, op_column, time_column
from dynsim.core.input.times import MAX_TIME, UNIX_UNITS

_LEAST_READ_AS_MILLISECONDS, _MOST_READ_AS_MILLISECONDS = UNIX_UNITS[0][0], UNIX_UNITS[1][0] - 1


class _EventMessage(msgspec.Struct, omit_defaults=True, gc=False):
    user: str
    op: str
    item: str | None = None
    ts: object = None


def encode_event(user: str, item: str | None, op: int, ts: object) -> bytes:
    return msgspec.json.encode(_EventMessage(user=user, op=OP_NAMES[op], item=item, ts=ts))


def unmistakable_time(milliseconds: int) -> object:
    """Early times would be read as seconds, and very late ones as microseconds."""
    if not 0 <= milliseconds < _LEAST_READ_AS_MILLISECONDS:
        return min(milliseconds, _MOST_READ_AS_MILLISECONDS)
    return datetime.fromtimestamp(milliseconds / 1000, UTC).isoformat()


def events_of_columns(
    users: Column, items: Column, ops: Column | None, times: Column | None
) -> Iterator[tuple[str, str | None, int, object]]:
    """Checks all of the events before it gives any."""
    batch = EventBatch(
        id_column(users, "users"),
        id_column(items, "items"),
        None if ops is None else op_column(ops),
        None if times is None else time_column(times, MAX_TIME),
    )
    each_op = repeat(ADD) if batch.ops is None else batch.ops.tolist()
    each_time = (
        repeat(None) if batch.times is None else map(unmistakable_time, batch.times.tolist())
    )
    return (
        (str(user), None if op == CLEAR else str(item), op, ts)
        for user, item, op, ts in zip(batch.users, batch.items, each_op, each_time, strict=False)
    )
