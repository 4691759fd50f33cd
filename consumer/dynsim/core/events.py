"""A checked batch of events, in the form that C reads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import msgspec
import numpy as np

from dynsim.core.input.ids import clean_id, pack_ids
from dynsim.core.input.text_column import TextColumn
from dynsim.core.native import Array, Bytes, check, ffi, lib, pointer
from dynsim.errors import InputError

ADD: int = lib.DS_ADD
REMOVE: int = lib.DS_REMOVE
CLEAR: int = lib.DS_CLEAR
OP_NAMES = {ADD: "add", REMOVE: "remove", CLEAR: "clear"}


class PackedIds:
    """A column of strings, as a MessagePack array."""

    def __init__(self, data: bytes, count: int) -> None:
        self.data, self._count = data, count

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[str]:
        return iter(self[:])

    def __getitem__(self, rows: slice) -> list[str]:
        return msgspec.msgpack.decode(self.data, type=list[str])[rows]


IdColumn = list[Any] | Array | TextColumn | PackedIds


class Event(NamedTuple):
    user: str
    item: str | None
    op: int
    time: int | None = None


class EventBatch:
    """Columns of events. Arrays are contiguous: int64 for ids and times, int8 for ops.

    With `in_order`, each event counts as later than all before it, whatever their times.
    """

    def __init__(
        self,
        users: IdColumn,
        items: IdColumn,
        ops: Array | None,
        times: Array | None = None,
        *,
        in_order: bool = False,
    ) -> None:
        for name, column in (("items", items), ("ops", ops), ("times", times)):
            if column is not None and len(column) != len(users):
                raise InputError(f"there are {len(users):,} users but {len(column):,} {name}")
        self.users, self.items, self.ops, self.times = users, items, ops, times
        self.in_order = in_order
        if not self._lend():
            self._clean_ids()
            if not self._lend():
                raise InputError("an op or a time is out of range")

    @classmethod
    def of(cls, events: Sequence[Event], *, in_order: bool = False) -> Self:
        users, items, ops, times = zip(*events, strict=True) if events else ((), (), (), ())
        timed = np.array([time or 0 for time in times], np.int64) if any(times) else None
        return cls(list(users), list(items), np.array(ops, np.int8), timed, in_order=in_order)

    @classmethod
    def clearing(cls, users: Iterable[str]) -> Self:
        return cls.of([Event(user, None, CLEAR) for user in users])

    def __len__(self) -> int:
        return len(self.users)

    def part(self, start: int, end: int) -> Self:
        ops, times = (None if c is None else c[start:end] for c in (self.ops, self.times))
        return type(self)(
            self.users[start:end], self.items[start:end], ops, times, in_order=self.in_order
        )

    def _lend(self) -> bool:
        """Builds `handle`. False if C cannot read some id as it stands."""
        try:
            columns = [_lend_ids(self.users), _lend_ids(self.items)]
        except (TypeError, OverflowError, UnicodeError, RecursionError):
            return False
        self._lent = (len(self), *columns, pointer(self.ops, "int8_t"))
        timing = (pointer(self.times, "int64_t"), self.in_order)
        self.handle = ffi.new("ds_events *", (*self._lent, *timing))
        if isinstance(self.users, np.ndarray) and isinstance(self.items, np.ndarray):
            return True
        return bool(lib.ds_events_check(self.handle, ffi.new("size_t *")) == lib.DS_OK)

    def _clean_ids(self) -> None:
        users: list[str] = []
        items: list[str | None] = []
        for row, (user, item) in enumerate(zip(self.users, self.items, strict=True)):
            clears = self.ops is not None and self.ops[row] == CLEAR
            try:
                users.append(clean_id(user, "user"))
                items.append(None if clears else clean_id(item, "item"))
            except InputError as error:
                raise InputError(f"event {row}: {error}") from None
        self.users, self.items = users, items


def _lend_ids(column: IdColumn) -> tuple[Any, Any, int, Any]:
    if isinstance(column, TextColumn):
        return ffi.NULL, pointer(column.text), len(column.text), pointer(column.offsets, "int64_t")
    if not isinstance(column, list | PackedIds):
        return pointer(column, "int64_t"), ffi.NULL, 0, ffi.NULL
    packed = pack_ids(column) if isinstance(column, list) else column.data
    return ffi.NULL, pointer(packed), len(packed), ffi.NULL


def pack(batch: EventBatch, seed: int, shards: int, *, with_names: bool = False) -> list[bytes]:
    """Hashes the events, and splits them by their user's shard. A shard's parts can be joined."""
    return _by_shard(lib.ds_events_pack, batch.handle, seed, with_names, shards=shards)


def repack(packed: Bytes, seed: int, shards: int, *, with_names: bool) -> list[bytes]:
    """Splits packed events anew, for another number of shards."""
    return _by_shard(
        lib.ds_events_repack, pointer(packed), len(packed), seed, with_names, shards=shards
    )


def _by_shard(split: Callable[..., int], *arguments: object, shards: int) -> list[bytes]:
    buffers = ffi.new("ds_buffer[]", shards)
    try:
        check(split(*arguments, shards, buffers))
        return [ffi.buffer(buffer.data, buffer.size)[:] for buffer in buffers]
    finally:
        for shard in range(shards):
            lib.ds_buffer_free(buffers + shard)


def shards_of(users: list[str], seed: int, shards: int) -> list[int]:
    batch, found = EventBatch(users, users, None), ffi.new("uint32_t[]", len(users))
    check(lib.ds_events_shards(batch.handle, seed, shards, found))
    return list(found)


def shard_of(user: str, seed: int, shards: int) -> int:
    return shards_of([user], seed, shards)[0]
