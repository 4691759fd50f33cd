"""Keeps users' lists of neighbours current in a table. The library and the workers both run it."""

from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from dynsim.core.native import Output, check, ffi, lib
from dynsim.core.search.bands import native_plan
from dynsim.core.search.spec import Search


class Neighbor(msgspec.Struct, frozen=True, gc=False):
    """It unpacks as a named tuple would, at a fraction of one's cost to the garbage collector."""

    user: str
    similarity: float
    exact: bool

    def __getitem__(self, index: int) -> Any:
        return (self.user, self.similarity, self.exact)[index]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.user, self.similarity, self.exact))


Lists = dict[str, list[Neighbor]]

_decode_lists = msgspec.msgpack.Decoder(Lists).decode


class LiveLists:
    """`Table.live_lists` makes one, and to use it is to use that table."""

    def __init__(self, search: Search, table: Any, shard_count: int) -> None:
        made = ffi.new("ds_watch **")
        check(lib.ds_watch_new(table, native_plan(search), shard_count, made))
        self._handle, self._table = ffi.gc(made[0], lib.ds_watch_free), table
        self._shard_count, self._finished = shard_count, ffi.new("bool *")
        self._out = Output()

    def keep(self, shards: Collection[int]) -> None:
        """Says whose lists to keep. Those of a new shard count as empty, until they are given."""
        check(lib.ds_watch_keep(self._handle, [n in shards for n in range(self._shard_count)]))

    def gather(self, into: Lists, most_bytes: int) -> bool:
        """Adds some of the lists that have changed since they were given. True if that was all."""
        out, self._finished[0] = self._out.handle, False
        if not out.size:  # or an interrupt came before the last part was added
            check(lib.ds_watch_next(self._handle, most_bytes, self._finished, out))
        into.update(_decode_lists(ffi.buffer(out.data, out.size)))
        out.size = 0
        return bool(self._finished[0])

    def counts(self) -> Any:
        """A `ds_watch_counts`."""
        return lib.ds_watch_counts_of(self._handle)
