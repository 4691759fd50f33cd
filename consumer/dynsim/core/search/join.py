"""The join of one block of samples, with itself and with another."""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

from dynsim.core.native import Array, Bytes, Output, check, ffi, lib, pointer
from dynsim.core.pairs import Pairs, name_matches, scores_of
from dynsim.core.search.bands import native_plan
from dynsim.core.search.spec import Search
from dynsim.core.search.top_k import keep_top_k

_PAIRS_PER_PART = 200_000


class Join:
    """Finds pairs a part at a time. A join of the same blocks can go on from any `cursor`.

    Where each user has rows of their own, it finds those of the left block's users.
    """

    def __init__(
        self,
        search: Search,
        left: Bytes,
        right: Bytes = b"",
        threads: int = 1,
        *,
        within_left: bool = True,
    ) -> None:
        self._blocks = pointer(left), pointer(right)
        sides = (self._blocks[0], len(left), self._blocks[1], len(right), within_left)
        self._open(search, threads, partial(lib.ds_join_new, *sides))

    @classmethod
    def of_table(cls, search: Search, table_handle: Any, threads: int) -> Self:
        join = cls.__new__(cls)
        join._open(search, threads, partial(lib.ds_join_of_table, table_handle))
        return join

    def _open(self, search: Search, threads: int, make: Callable[..., int]) -> None:
        self._search, made = search, ffi.new("ds_join **")
        check(make(native_plan(search), threads, made))
        self._handle = ffi.gc(made[0], lib.ds_join_free)
        if (measure := search.measure).y:
            measure.check_universe(lib.ds_join_largest_profile(self._handle))
        self.cursor = self._found = 0
        self.finished = False

    def next_part(self, most_pairs: int | None = None) -> Pairs:
        """Does a bounded piece of work, which may find nothing.

        The join finishes early once it has found one pair more than `max_pairs` allows.
        """
        out, cursor, finished = Output(), ffi.new("uint64_t *", self.cursor), ffi.new("bool *")
        room = (
            self._search.max_pairs + 1 - self._found if self._search.top_k is None else sys.maxsize
        )
        limit = min(most_pairs or _PAIRS_PER_PART, _PAIRS_PER_PART, room)
        check(lib.ds_join_next(self._handle, limit, cursor, finished, out.handle))
        matches = out.take_matches()
        self._search.measure.check_matches(matches)
        if self._search.verify and self._search.method != "lists":
            matches = matches[matches["score"] > 0]
        matches = matches[:room]
        self._found += len(matches)
        self.cursor, self.finished = cursor[0], finished[0] or len(matches) == room
        directed = self._search.ranking == "each user"
        if directed and self._search.method == "lists":
            columns = matches["a"].copy(), matches["b"].copy(), *scores_of(matches)
            return Pairs(self._all_names, *columns)
        return keep_top_k(name_matches(matches, self._names, directed), self._search)

    @property
    def progress(self) -> float:
        """The share of the work that is done."""
        return float(lib.ds_join_progress(self._handle))

    @cached_property
    def _all_names(self) -> list[str]:
        """Parts that share them are joined together without a look at any name."""
        return self._names(None)

    def _names(self, indexes: Array | None) -> list[str]:
        out, count = Output(), 0 if indexes is None else len(indexes)
        check(lib.ds_join_names(self._handle, pointer(indexes, "uint32_t"), count, out.handle))
        return out.take_names()
