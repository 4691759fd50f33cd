"""A table of users' sketches in native memory. One thread at a time may use it."""

import bisect
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dynsim.core.config import SketchConfig
from dynsim.core.events import EventBatch, pack
from dynsim.core.input.ids import pack_ids
from dynsim.core.input.times import SYSTEM_CLOCK, Clock
from dynsim.core.native import Array, Bytes, Output, Scratch, check, ffi, lib, pointer
from dynsim.core.pairs import Pairs, scores_of
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.recommend.kept_items import KeptItems
from dynsim.core.recommend.recommender import Recommender
from dynsim.core.search.bands import Plan, native_plan
from dynsim.core.search.cost_model import Survey, choose_method
from dynsim.core.search.join import Join
from dynsim.core.search.list_keeper import LiveLists
from dynsim.core.search.spec import Search
from dynsim.core.search.top_k import keep_top_k

_EMPTY_EXPORT_BYTES = 5
_NOBODY = "-"


class Usage(NamedTuple):
    """Memory in use. A stuck row is one that should have peeled, and would not."""

    bytes: int
    folded_rows: int
    stuck_rows: int
    activity_records: int


def sample_items(sample: bytes) -> int:
    """The size of the sample's profile, as `min_items` judges it."""
    items = ffi.new("uint64_t *")
    check(lib.ds_sample_items(sample, len(sample), items))
    return int(items[0])


def sample_of_items(items: Sequence[object], config: SketchConfig) -> bytes:
    """The sample of a user who holds just these items."""
    table = Table(SketchConfig(seed=config.seed, sample_size=config.sample_size, level_capacity=0))
    table.apply(EventBatch([_NOBODY] * len(items), list(items), None))
    return table.sample(_NOBODY)


class Table:
    def __init__(
        self, config: SketchConfig, proactive: Plan | None = None, clock: Clock = SYSTEM_CLOCK
    ) -> None:
        self.config, self._clock = config, clock
        made = ffi.new("ds_table **")
        plan = proactive.to_native() if proactive else ffi.NULL
        check(lib.ds_table_new(config.to_native(), plan, made))
        self._handle = ffi.gc(made[0], lib.ds_table_free)
        self._scratch = Scratch()
        self.items, self.descriptions = KeptItems(self._handle), Descriptions(config.seed)

    @functools.cached_property
    def recommender(self) -> Recommender:
        return Recommender()

    def counts(self) -> Any:
        """A `ds_counts`."""
        return lib.ds_table_counts(self._handle)

    def user_count(self) -> int:
        return int(lib.ds_table_counts(self._handle).users)

    def usage(self) -> Usage:
        usage = lib.ds_table_usage(self._handle)
        usage.bytes += self.descriptions.counts().bytes
        return Usage(*(getattr(usage, name) for name in Usage._fields))

    def apply(self, batch: EventBatch) -> None:
        self._tell_the_time()
        check(lib.ds_table_apply(self._handle, batch.handle, ffi.new("size_t *")))

    def apply_to_user(self, user: str | int, items: object, op: int) -> bool:
        """A short way for untimed events. If the ids are not plain and sound, it applies none."""
        try:
            packed = pack_ids((user, items))
        except (TypeError, OverflowError, UnicodeError, RecursionError):
            return False
        status = lib.ds_table_apply_to_user(self._handle, packed, len(packed), op)
        if status and status != lib.DS_BAD_EVENT:
            check(status)
        return not status

    def apply_packed(self, data: Bytes, position: int) -> int:
        """Applies the batch at this position of a log, and returns its number of events."""
        self._tell_the_time()
        applied = ffi.new("size_t *")
        check(lib.ds_table_apply_packed(self._handle, pointer(data), len(data), position, applied))
        return int(applied[0])

    def erase_at(self, users: Sequence[str], position: int) -> None:
        """Clears these users, as the batch at this position of a log."""
        self.apply_packed(pack(EventBatch.clearing(users), self.config.seed, 1)[0], position)

    def settle(self, now: int | None = None) -> None:
        """Makes the sketches current as of `now`, or of the latest event.

        Reads need it under an activity policy.
        """
        self._tell_the_time()
        now = self.counts().clock if now is None else now
        check(lib.ds_table_settle(self._handle, now))

    def _tell_the_time(self) -> None:
        """So that an event from the future cannot expire what is still fresh."""
        if self.config.needs_times:
            lib.ds_table_set_wall_clock(self._handle, self._clock.now())

    def export_all(self, part_bytes: int) -> Iterator[bytes]:
        """Yields MessagePack arrays of name, state, name, state..."""
        return self._export(lib.DS_EXPORT_ALL, 0, part_bytes)

    def export_to_move(self, part_bytes: int) -> Iterator[bytes]:
        """As `export_all`, for another log. The table is then of no more use in its own."""
        lib.ds_table_forget_positions(self._handle)
        return self.export_all(part_bytes)

    def export_changed(self, position: int, part_bytes: int) -> Iterator[bytes]:
        """As `export_all`, for changed users, who then count as stored."""
        return self._export(lib.DS_EXPORT_CHANGED, position, part_bytes)

    def export_deleted(self, part_bytes: int) -> Iterator[bytes]:
        """As `export_all`, for stored users who are gone. Their state is nil."""
        return self._export(lib.DS_EXPORT_DELETED, 0, part_bytes)

    def _export(self, mode: int, position: int, part_bytes: int) -> Iterator[bytes]:
        out, cursor = Output(), ffi.new("uint32_t *")
        while True:
            check(lib.ds_table_export(self._handle, mode, position, part_bytes, cursor, out.handle))
            part = out.take()
            if len(part) == _EMPTY_EXPORT_BYTES:
                return
            yield part

    def import_states(self, part: Bytes, *, mark_stored: bool) -> None:
        check(lib.ds_table_import(self._handle, pointer(part), len(part), mark_stored))

    def unmark_stored(self) -> None:
        """A stored user's name stays until their deletion is exported, which a copy never does."""
        lib.ds_table_unmark_stored(self._handle)

    def names(self, indexes: Array | None = None) -> list[str]:
        out, count = self._scratch, 0 if indexes is None else len(indexes)
        check(lib.ds_table_names(self._handle, pointer(indexes, "uint32_t"), count, out.fresh()))
        return out.take_names()

    def samples(self, part_bytes: int) -> Iterator[tuple[bytes, int]]:
        """Yields all samples, in parts, with the number of users in each part."""
        out, cursor, users = Output(), ffi.new("uint32_t *"), ffi.new("uint32_t *")
        while True:
            check(lib.ds_table_samples(self._handle, part_bytes, cursor, users, out.handle))
            if not users[0]:
                return
            yield out.take(), users[0]

    def sample(self, user: str) -> bytes:
        """The user's sample, or nothing if they hold no item."""
        out, name = self._scratch, user.encode()
        check(lib.ds_table_sample(self._handle, name, len(name), out.fresh()))
        return out.take()

    def sketch(self, user: str) -> bytes:
        """The user's whole sketch, or nothing if they hold no item."""
        out, name = Output(), user.encode()
        check(lib.ds_table_sketch(self._handle, name, len(name), out.handle))
        return out.take()

    def survey(self) -> Survey:
        survey = ffi.new("ds_survey *")
        check(lib.ds_table_survey(self._handle, survey))
        return Survey(survey.users, survey.keys, list(survey.cells))

    def join(self, search: Search, threads: int) -> Join:
        """A join of the current samples, which later updates do not affect."""
        if search.method == "auto":
            search = choose_method(search, self.survey())
        return Join.of_table(search, self._handle, threads)

    def live_lists(self, search: Search, shard_count: int = 1) -> LiveLists:
        return LiveLists(search, self._handle, shard_count)

    def keep_steady(self) -> None:
        """Worn-out posting lists are then built again beside the searches, and not within one."""
        lib.ds_table_keep_steady(self._handle)

    def prepare_lists(self) -> None:
        check(lib.ds_table_prepare_lists(self._handle))

    def neighbors(self, search: Search, user: str, sample: bytes) -> Pairs:
        """This table's best matches for the user whose sample this is, or "" if it is nobody's."""
        out, plan = self._scratch, native_plan(search)
        check(
            lib.ds_table_neighbors(self._handle, sample, len(sample), bool(user), plan, out.fresh())
        )
        matches = out.take_matches()
        search.measure.check_matches(matches)
        if not plan.use_lists:
            matches = _contenders(matches, search)
        others = self.names(matches["b"].copy())
        names = sorted([user, *others])
        a = np.array([bisect.bisect_left(names, user)] * len(others), np.uint32)
        b = np.array([bisect.bisect_left(names, other) for other in others], np.uint32)
        if plan.use_lists:
            return Pairs(names, a, b, *scores_of(matches), _is_best_first=True)
        return keep_top_k(Pairs(names, a, b, *scores_of(matches)), search)

    def neighbors_of_each(
        self, search: Search, samples: Mapping[str, bytes], most_pairs: int
    ) -> tuple[Pairs, int]:
        """As `neighbors`, by lists. It stops at about `most_pairs`, and counts the users served."""
        out, served, data = Output(), ffi.new("uint32_t *"), b"".join(samples.values())
        plan = native_plan(search)
        check(
            lib.ds_table_neighbors_of_each(
                self._handle, data, len(data), plan, most_pairs, served, out.handle
            )
        )
        matches = out.take_matches()
        found, which = np.unique(matches["b"], return_inverse=True)
        others = self.names(found)
        names = sorted({*samples, *others})
        index_of = {name: index for index, name in enumerate(names)}.__getitem__
        a = np.fromiter(map(index_of, samples), np.uint32)[matches["a"]]
        b = np.fromiter(map(index_of, others), np.uint32)[which]
        return Pairs(names, a, b, *scores_of(matches)), served[0]


def _contenders(matches: Array, search: Search) -> Array:
    """Those whose names may be needed, which includes all ties for the last place."""
    scores, most = matches["score"], search.most_kept
    wanted = (scores > 0) | (not search.verify)
    if len(matches) > most:
        wanted &= scores >= np.partition(scores, -most)[-most]
    contenders: Array = matches[wanted]
    return contenders
