"""Reads the items that a table keeps. An item is known by its 64-bit hash until it is named."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dynsim.core.input.ids import pack_ids
from dynsim.core.native import Array, Output, check, ffi, lib, pointer
from dynsim.core.recommend.recommendations import Recommendations

HASH, VOTE = np.dtype("<u8"), np.dtype("<u4")
TALLY = np.dtype([("hash", HASH), ("votes", "<u8")])

_USERS_AT_A_TIME = 500
_decode_names = msgspec.msgpack.Decoder(list[str | None]).decode
_decode_winners = msgspec.msgpack.Decoder(dict[str, tuple[list[str], list[float]]]).decode


class Model(NamedTuple):
    """The fields of `ds_model`. `benchmarks/recommend.py` chose the defaults."""

    rarity: float = 0.5
    sharpness: float = 1.5
    voters: int = 200

    def votes(self, weights: Sequence[float]) -> tuple[bytes, int]:
        """Those of voters with these weights, and their sum."""
        votes = ffi.new("uint32_t[]", len(weights))
        total = lib.ds_votes_of_weights(_to_native(self), weights, len(weights), votes)
        return ffi.buffer(votes)[:], total


MODEL = Model()


@functools.lru_cache(maxsize=4)
def _to_native(model: Model) -> Any:
    return ffi.new("ds_model *", model)


def _lend(numbers: bytes, element: str = "uint64_t") -> tuple[Any, int]:
    lent = pointer(numbers, element)
    return lent, len(lent)


def hashes_of(items: Sequence[object], seed: int) -> bytes:
    """The items must be clean ids. A repeat counts once."""
    out, names = Output(), pack_ids(list(dict.fromkeys(items)))
    check(lib.ds_item_hashes(names, len(names), seed, out.handle))
    return out.take()


class KeptItems:
    """`Table.items` is one, and to use it is to use that table. Bytes hold arrays of numbers."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def held_by(self, user: str) -> tuple[bytes, bool]:
        """The hashes, and whether the user's sketch is folded."""
        out, name, is_folded = Output(), user.encode(), ffi.new("bool *")
        check(lib.ds_table_held(self._table, name, len(name), is_folded, out.handle))
        return out.take(), is_folded[0]

    def names(self, hashes: bytes) -> list[str | None]:
        out = Output()
        check(lib.ds_table_item_names(self._table, *_lend(hashes), out.handle))
        return _decode_names(out.take())

    def holders(self, hashes: bytes) -> bytes:
        counts = bytearray(len(hashes))
        lib.ds_table_holders(self._table, *_lend(hashes), pointer(counts, "uint64_t"))
        return bytes(counts)

    def voters(self, user: str, hashes: bytes, holders: bytes) -> tuple[list[str], list[float]]:
        """The best of this table, and their weights. `holders` counts those of all tables."""
        assert len(hashes) == len(holders)
        names, weights, name = Output(), Output(), user.encode()
        asker = (name, len(name), pointer(hashes, "uint64_t"), *_lend(holders))
        model = _to_native(MODEL)
        check(lib.ds_table_voters(self._table, model, *asker, names.handle, weights.handle))
        return names.take_names(), memoryview(weights.take()).cast("d").tolist()  # type: ignore[return-value]

    def tally(self, voters: list[str], votes: bytes, skipped: bytes, top_k: int) -> bytes:
        """An array of `TALLY`. A `top_k` of 0 gives all."""
        out, names = Output(), pack_ids(voters)
        cast = (names, len(names), *_lend(votes, "uint32_t"))
        check(lib.ds_table_tally(self._table, *cast, *_lend(skipped), top_k, out.handle))
        return out.take()

    def recommend_each(
        self, top_k: int, model: Model = MODEL
    ) -> Iterator[tuple[str, Recommendations]]:
        out, cursor = Output(), ffi.new("uint32_t *")
        asked = (self._table, _to_native(model), top_k, _USERS_AT_A_TIME, cursor, out.handle)
        while True:
            check(lib.ds_table_recommend_each(*asked))
            if not (winners := _decode_winners(out.take())):
                return
            for user, columns in winners.items():
                yield user, Recommendations.best_first(zip(*columns, strict=True))


def best_of(tallies: list[bytes], skipped: bytes, top_k: int) -> Array:
    """Adds up the tallies of several tables, and ranks them as `KeptItems.tally` does."""
    entries = np.frombuffer(b"".join(tallies), TALLY)
    hashes, which = np.unique(entries["hash"], return_inverse=True)
    summed = np.empty(len(hashes), TALLY)
    summed["hash"], summed["votes"] = hashes, np.bincount(which, entries["votes"])
    # NumPy 2.0.0's default kind overflows on such large numbers.
    summed = summed[~np.isin(hashes, np.frombuffer(skipped, HASH), kind="sort")]
    best: Array = summed[np.argsort(~summed["votes"], kind="stable")[:top_k]]
    return best
