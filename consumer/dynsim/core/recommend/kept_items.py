"""Reads the items that a table keeps. An item is known by its 64-bit hash until it is named."""

from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from dynsim.core.input.ids import pack_ids
from dynsim.core.native import Array, Bytes, Output, check, ffi, lib, pointer

HASH = np.dtype("<u8")

decode_names = msgspec.msgpack.Decoder(list[str | None]).decode


def lend(numbers: Bytes | Array, element: str = "uint64_t") -> tuple[Any, int]:
    """A pointer and a count. As a `ds_numbers`, it lasts for as long as the pair is held."""
    lent = pointer(numbers, element)
    return lent, len(lent)


def hashes_of(items: Sequence[object], seed: int) -> bytes:
    """The items must be clean ids. A repeat counts once."""
    if not items:
        return b""
    out, names = Output(), pack_ids(list(dict.fromkeys(items)))
    check(lib.ds_item_hashes(names, len(names), seed, out.handle))
    return out.take()


def distinct(hashes: Sequence[Array]) -> Array:
    """In order. It is several times as fast as `np.unique`."""
    ordered = np.sort(np.concatenate(hashes))
    found: Array = ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
    return found


def places_among(ascending: Array, hashes: Array) -> Array:
    """It is several times as fast as `np.searchsorted`."""
    places = np.empty(len(hashes), np.uint32)
    lib.ds_find_places(lend(ascending), lend(hashes), pointer(places, "uint32_t"))
    return places


class KeptItems:
    """`Table.items` is one, and to use it is to use that table. Bytes hold arrays of numbers."""

    def __init__(self, table: Any) -> None:
        self.handle = table

    def held_by(self, user: str) -> tuple[bytes, bool]:
        """The hashes, and whether the user's sketch is folded."""
        out, name, is_folded = Output(), user.encode(), ffi.new("bool *")
        check(lib.ds_table_held(self.handle, name, len(name), is_folded, out.handle))
        return out.take(), is_folded[0]

    def count_held_by(self, user: str) -> int:
        name = user.encode()
        return int(lib.ds_table_held_count(self.handle, name, len(name)))

    def names(self, hashes: bytes) -> list[str | None]:
        out = Output()
        check(lib.ds_table_item_names(self.handle, *lend(hashes), out.handle))
        return decode_names(out.take())

    def holders(self, hashes: bytes) -> bytes:
        counts = bytearray(len(hashes))
        lib.ds_table_holders(self.handle, *lend(hashes), pointer(counts, "uint64_t"))
        return bytes(counts)

    def most_held(self, count: int) -> tuple[bytes, int]:
        """The hashes of at least so many items, and the most holders that any other has."""
        out, most_left = Output(), ffi.new("uint32_t *")
        check(lib.ds_table_popular(self.handle, count, most_left, out.handle))
        return out.take(), most_left[0]
