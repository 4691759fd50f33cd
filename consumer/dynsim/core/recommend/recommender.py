"""Has C recommend: from one table at once, or in steps from the replies of several."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from dynsim.core.input.ids import pack_ids
from dynsim.core.native import Array, Bytes, Output, Scratch, check, ffi, lib, pointer
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.recommend.kept_items import HASH, KeptItems, distinct, lend, places_among
from dynsim.core.recommend.model import Model
from dynsim.core.recommend.question import Found, Hashed

VOTER = np.dtype([("user", HASH), ("weight", "<f8"), ("size", "<u4"), ("index", "<u4")])
HOLDING = np.dtype([("user", HASH), ("start", "<u8"), ("count", "<u4"), ("size", "<u4")])
ASKED = np.dtype([("hash", HASH), ("holders", "<u4"), ("weight", "<u4")])
SCORED = np.dtype(
    [("hash", HASH), ("score", "<f8"), ("reasons", HASH, lib.DS_MAX_REASONS), ("count", "<u8")]
)
ENTRY = np.dtype("<u4")

_decode_found = msgspec.msgpack.Decoder(list[Found]).decode


class Holdings(NamedTuple):
    """Some voters' items: arrays of `HOLDING`, `ENTRY` and `HASH`, as `ds_gathered` has them."""

    holdings: Array
    entries: Array
    hashes: Array

    @classmethod
    def of_nobody(cls, hashes: Array) -> "Holdings":
        return cls(np.empty(0, HOLDING), np.empty(0, ENTRY), hashes)

    @classmethod
    def of_all(cls, parts: Sequence[tuple[bytes, bytes, bytes]]) -> "Holdings":
        """Joins what several tables gave."""
        holdings, entries, hashes = (
            [np.frombuffer(part[at], kind) for part in parts]
            for at, kind in enumerate((HOLDING, ENTRY, HASH))
        )
        of_all = distinct(hashes)
        by_part = [places_among(of_all, each) for each in hashes]
        rows = np.concatenate(holdings)
        starts = np.cumsum([0, *map(len, entries[:-1])], dtype=np.uint64)
        rows["start"] += np.repeat(starts, list(map(len, holdings)))
        renumbered = np.concatenate(list(map(np.take, by_part, entries)))
        return cls(rows[np.argsort(rows["user"])], renumbered, of_all)


class Gathered(NamedTuple):
    """What an app knows of some items. `passing` has `sift`'s bits, compressed, by the tags."""

    found: Holdings
    holders: Array
    passing: dict[bytes, bytes]


class Recommender:
    """Threads, and room for them to work in. One thread at a time may use it."""

    def __init__(self, threads: int = 1) -> None:
        made = ffi.new("ds_recommender **")
        check(lib.ds_recommender_new(threads, made))
        self._handle, self._out = ffi.gc(made[0], lib.ds_recommender_free), Scratch()

    def find(
        self, items: KeptItems, described: Descriptions, question: Hashed, users: list[str]
    ) -> list[Found]:
        """For the first user, and more as time allows. The user "" holds the question's items."""
        (asked, _held), names = question.lent(), pack_ids(users)
        handles, out = (items.handle, described.handle, self._handle), self._out.fresh()
        check(lib.ds_table_recommend(*handles, asked, names, len(names), out))
        return _decode_found(self._out.take())

    def asked(self, held: Bytes, latest: Bytes = b"") -> Array:
        """The items that find the voters, as `ASKED`. The caller fills in their holders."""
        check(lib.ds_choose_asked(self._handle, lend(held), lend(latest), self._out.fresh()))
        return np.frombuffer(self._out.take(), ASKED).copy()

    def voters(self, items: KeptItems, model: Model, user: str, asked: Bytes | Array) -> bytes:
        """The best of one table, as `VOTER`."""
        asker = (name := user.encode(), len(name), *lend(asked, "ds_asked"))
        check(lib.ds_table_voters(items.handle, self._handle, [model], *asker, self._out.fresh()))
        return self._out.take()

    def best_voters(self, model: Model, voters: Bytes) -> Array:
        offered = lend(voters, "ds_voter")
        check(lib.ds_best_voters(self._handle, [model], *offered, self._out.fresh()))
        return np.frombuffer(self._out.take(), VOTER)

    def holdings(
        self, items: KeptItems, voters: Bytes, *, sampled: bool
    ) -> tuple[bytes, bytes, bytes]:
        """One part for `Holdings.of_all`."""
        outs, asked = (Output(), Output(), Output()), lend(voters)
        handles = (out.handle for out in outs)
        check(lib.ds_table_holdings(items.handle, self._handle, asked, sampled, *handles))
        return outs[0].take(), outs[1].take(), outs[2].take()

    def rank(self, question: Hashed, gathered: Gathered, voters: Array, asked: Array) -> Array:
        """The winners and any that tie with the last, as `SCORED`."""
        found, holders, passing = gathered
        assert len(holders) == len(found.hashes)
        rows, entries = lend(found.holdings, "ds_holding"), lend(found.entries, "uint32_t")
        bits = (
            pointer(zlib.decompress(passing[tags]) if passing else None)
            for tags in (b"", question.tags)
        )
        lent = (
            rows[0],
            entries[0],
            rows[1],
            entries[1],
            lend(found.hashes),
            lend(holders)[0],
            *bits,
        )
        (native, _held), asker = (
            question.lent(),
            (*lend(voters, "ds_voter"), *lend(asked, "ds_asked")),
        )
        check(lib.ds_rank_gathered(self._handle, native, [lent], *asker, self._out.fresh()))
        return np.frombuffer(self._out.take(), SCORED)
