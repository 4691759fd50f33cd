"""Puts off the writes to the store that a restore makes, so that its shard can answer sooner."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import msgspec

from dynsim.service.state.changelog import Entry
from dynsim.service.state.store import Store

_MOST_BYTES_PUT_OFF = 256 << 20
_unpack = msgspec.msgpack.Decoder(list[Entry]).decode


class _Write(NamedTuple):
    shard: int
    entries: bytes  # packed, in half the memory
    offset: int | None


class LocalCopy:
    """A shard's writes keep their order. So if this is dropped, the store merely lags."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._put_off: deque[_Write] = deque()
        self._size = 0

    def write(self, shard: int, entries: list[Entry], offset: int | None) -> None:
        if self._lags(shard):
            self.write_later(shard, entries, offset)
        else:
            self._store.write(shard, entries, offset)

    def write_later(self, shard: int, entries: list[Entry], offset: int | None) -> None:
        self._put_off.append(write := _Write(shard, msgspec.msgpack.encode(entries), offset))
        self._size += len(write.entries)
        while self._size > _MOST_BYTES_PUT_OFF:
            self.catch_up_a_little()

    def catch_up_a_little(self) -> None:
        if self._put_off:
            shard, entries, offset = self._put_off.popleft()
            self._size -= len(entries)
            self._store.write(shard, _unpack(entries), offset)

    def catch_up(self) -> None:
        while self._put_off:
            self.catch_up_a_little()

    def read(self, shard: int) -> tuple[int, Iterator[list[Entry]]]:
        """The changelog offset that the shard's copy reaches, and its entries."""
        while self._lags(shard):
            self.catch_up_a_little()
        return self._store.offset(shard), self._store.read(shard)

    def drop(self, shard: int) -> None:
        self._put_off = deque(each for each in self._put_off if each.shard != shard)
        self._size = sum(len(each.entries) for each in self._put_off)
        self._store.drop(shard)

    def set_aside(self) -> None:
        """Keeps a damaged database under another name, and starts an empty one."""
        self._put_off.clear()
        self._size = 0
        self._store.start_afresh(keep_old=True)

    def _lags(self, shard: int) -> bool:
        return any(each.shard == shard for each in self._put_off)
