"""Has C recommend: from one table at once, or in steps from the replies of several."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dynsim.core.input.ids import pack_ids
from dynsim.core.native import Array, Bytes, Output, Scratch, check, ffi, lib, pointer
from dynsim.core.recommend.kept_items import HASH, KeptItems, distinct, lend, places_among
from dynsim.core.recommend.model import Model
from dynsim.core.recommend.recommendations import Recommendations

VOTER = np.dtype([("user", HASH), ("weight", "<f8"), ("size", "<u4"), ("index", "<u4")])
HOLDING = np.dtype([("user", HASH), ("start", "<u8"), ("count", "<u4"), ("size", "<u4")])
SCORED = np.dtype([("hash", HASH), ("score", "<f8")])
ENTRY = np.dtype("<u4")

Winners = tuple[list[str], list[float]] | None  # None for an unknown user

_decode_winners = msgspec.msgpack.Decoder(list[Winners]).decode


class Question(NamedTuple):
    """The fields of `ds_question`."""

    model: Model
    top_k: int
    held: Bytes = b""
    excluded: Bytes = b""

    def lent(self) -> tuple[Any, object]:
        """The struct, and what must be held for as long as it is used."""
        hashes = lend(self.held), lend(self.excluded)
        return ffi.new("ds_question *", (self.model, self.top_k, *hashes)), hashes

    def result(self, user: str, winners: Winners) -> Recommendations:
        if winners is None:
            return Recommendations(unknown_users=(user,))
        return Recommendations.best_first(zip(*winners, strict=True), self.top_k)


class Holdings(NamedTuple):
    """Some voters' items: arrays of `HOLDING`, `ENTRY` and `HASH`, as `ds_gathered` has them."""

    holdings: Array
    entries: Array
    hashes: Array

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


class Recommender:
    """Threads, and room for them to work in. One thread at a time may use it."""

    def __init__(self, threads: int = 1) -> None:
        made = ffi.new("ds_recommender **")
        check(lib.ds_recommender_new(threads, made))
        self._handle, self._out = ffi.gc(made[0], lib.ds_recommender_free), Scratch()

    def winners(self, items: KeptItems, question: Question, users: list[str]) -> list[Winners]:
        """For the first user, and more as time allows. The user "" holds the question's items."""
        (asked, _held), names = question.lent(), pack_ids(users)
        out = self._out.fresh()
        check(lib.ds_table_recommend(items.handle, self._handle, asked, names, len(names), out))
        return _decode_winners(self._out.take())

    def voters(
        self, items: KeptItems, model: Model, user: str, hashes: Bytes, holders: Bytes
    ) -> bytes:
        """The best of one table, as `VOTER`. `holders` counts those of all tables."""
        assert len(hashes) == len(holders)
        name, asked = user.encode(), lend(hashes)
        asker = (name, len(name), asked, pointer(holders, "uint64_t"))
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

    def rank(
        self, question: Question, found: Holdings, holders: Array, voters: Array, of_asked: Array
    ) -> Array:
        """The winners, as `SCORED`. `of_asked` has the holders of the items that were asked."""
        assert len(holders) == len(found.hashes)
        (native, _held), rows, entries = (
            question.lent(),
            *map(lend, found[:2], ("ds_holding", "uint32_t")),
        )
        lent = (rows[0], entries[0], rows[1], entries[1], lend(found.hashes), lend(holders)[0])
        chosen, asked = lend(voters, "ds_voter"), np.count_nonzero(of_asked)
        check(lib.ds_rank_gathered(self._handle, native, [lent], *chosen, asked, self._out.fresh()))
        return np.frombuffer(self._out.take(), SCORED)
