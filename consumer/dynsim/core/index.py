"""The in-process engine."""

import dataclasses
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from dynsim.core import times as clock
from dynsim.core.columns import Column, id_column, op_column, time_column
from dynsim.core.comparison import Comparer
from dynsim.core.config import DEFAULT_SAMPLE_SIZE, SketchConfig, whole_number
from dynsim.core.events import ADD, CLEAR, REMOVE, Event, EventBatch
from dynsim.core.ids import clean_id
from dynsim.core.index_file import Header, read_index, write_index
from dynsim.core.locks import fork_safe_lock
from dynsim.core.native import Array, lib
from dynsim.core.pairs import Pairs
from dynsim.core.planning import plan_proactive
from dynsim.core.queries import MeasuredQuery, NeighborsQuery, PairsQuery, make_query
from dynsim.core.selection import select
from dynsim.core.table import Table, Usage, pick_users

Id = str | int

_SAVED_PART_BYTES = 1 << 22


def usable_threads(wanted: int | None) -> int:
    """Checks a thread count. None means one for each core that this process may use, up to 8."""
    if wanted is not None:
        return whole_number("threads", wanted, 1, lib.DS_MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


class SimilarityIndex:
    """Users' profiles, sketched so that items can be added and removed. Threads may share one.

    Ids are strings or integers, and `7` is `"7"`. A bad event raises `InputError`, and none of
    that call's events is applied.

    Args:
        sample_size: Profiles up to this size are compared whole, and larger ones by a sample.
        level_capacity: A profile is a plain set up to twice this size, and ignores repeated adds
            and absent removes. The default is twice `sample_size`; 0 means no limit.
        seed: Seeds the hash of ids.
        min_count: An item enters a profile after this many adds.
        expire_after: An item leaves when no add has come for this long, such as `"180d"`.
        future_margin: With `expire_after`, a time this far past the clock is a bad event.
        proactive_threshold: Keep band tables current for this Jaccard threshold. It makes
            `neighbors` at that threshold fast, for more memory and slower updates.
        threads: For `pairs`. The default is one for each core, up to 8.
    """

    def __init__(
        self,
        *,
        sample_size: int = DEFAULT_SAMPLE_SIZE,
        level_capacity: int | None = None,
        seed: int = 0,
        min_count: int | None = None,
        expire_after: clock.Duration | None = None,
        future_margin: clock.Duration = clock.DEFAULT_FUTURE_MARGIN,
        proactive_threshold: float | None = None,
        threads: int | None = None,
    ) -> None:
        self.config = SketchConfig.from_options(
            seed=seed,
            sample_size=sample_size,
            level_capacity=level_capacity,
            min_count=min_count,
            expire_after=expire_after,
        )
        self.threads = usable_threads(threads)
        self._future_margin = clock.parse_duration(future_margin)
        self._table = Table(self.config, plan_proactive(proactive_threshold))
        self._proactive_threshold = proactive_threshold and float(proactive_threshold)
        self._lock = fork_safe_lock()

    def add(self, user: Id, items: Iterable[Id] | Id, ts: object = None) -> None:
        """Adds items, or one item, to a user. `ts` matters only with `expire_after`."""
        self._update_one(user, items, ADD, ts)

    def remove(self, user: Id, items: Iterable[Id] | Id, ts: object = None) -> None:
        """Removes items, or one item, from a user."""
        self._update_one(user, items, REMOVE, ts)

    def clear(self, user: Id) -> None:
        """Forgets a user."""
        self.apply(EventBatch.of([Event(clean_id(user, "user"), None, CLEAR)]))

    def update(
        self, users: Column, items: Column, ops: Column | None = None, times: Column | None = None
    ) -> None:
        """Applies events in order, from lists or NumPy, pandas or Polars columns.

        `ops` holds 1 and -1, or "add", "remove" and "clear"; without it, all are adds. `times`
        matter only with `expire_after`; without them, each event follows all earlier ones, and an
        add happens now.
        """
        user_ids, stamps = id_column(users, "users"), None
        checked_ops = None if ops is None else op_column(ops)
        if self.config.needs_times and times is not None:
            stamps = time_column(times, clock.now() + self._future_margin)
        elif self.config.needs_times:
            # Moving the clock to today for a removal would expire all of an old log.
            adds = checked_ops is None or ADD in checked_ops
            with self._lock:
                now = clock.now() if adds else min(self._table.counts().clock, clock.now())
            stamps = np.full(len(user_ids), now, np.int64)
        item_ids = id_column(items, "items")
        self.apply(EventBatch(user_ids, item_ids, checked_ops, stamps, in_order=times is None))

    def apply(self, batch: EventBatch) -> None:
        """Applies a batch that one of dynsim's readers made."""
        with self._lock:
            self._table.apply(batch)

    def pairs(self, threshold: float, **options: Any) -> Pairs:
        """Finds the pairs whose similarity is at least `threshold`, best first.

        A pair at the threshold is found with chance `recall`, 0.99 by default. The other options
        are `measure`, `root`, `universe_size`, `top_k`, `min_items`, `max_pairs`, `rows`, `bands`
        and `verify`.
        """
        query = make_query(PairsQuery, {"threshold": threshold, **options})
        with self._lock:
            join = self._settled().join(query, self.threads)
            users = self._table.counts().users
        return dataclasses.replace(select(join.parts(), query), users=users)

    def neighbors(
        self, user: Id, top_k: int | None = None, threshold: float | None = None, **options: Any
    ) -> Pairs:
        """Finds the users most like `user`, best first: 10, unless either limit is given.

        It takes the options of `pairs`. An unknown user has none, and is in `unknown_users`.
        """
        name = clean_id(user, "user")
        fields = {"user": name, "top_k": top_k, "threshold": threshold, **options}
        query = make_query(NeighborsQuery, fields)
        with self._lock:
            sample = self._settled().sample(name)
            found = self._table.neighbors(query, sample) if sample else Pairs()
            users = self._table.counts().users
        unknown = () if sample else (name,)
        return dataclasses.replace(select([found], query), users=users, unknown_users=unknown)

    def compare(self, *users: Any, **options: Any) -> Any:
        """Compares two users. For more, or for one list of users, it returns a list of each pair.

        The options are `measure`, `root` and `universe_size`. An unknown user has size 0.
        """
        listed = len(users) == 1 and not isinstance(users[0], str | int)
        names = [clean_id(user, "user") for user in (users[0] if listed else users)]
        whole_number("the number of users to compare", len(names), 2, 2**31)
        comparisons = self._comparer(names, options).comparisons()
        return comparisons if listed or len(names) > 2 else comparisons[0]

    def distance_matrix(self, users: Iterable[Id], **options: Any) -> Array:
        """The distances of `compare`, condensed as `scipy.cluster.hierarchy.linkage` takes them."""
        return self._comparer([clean_id(user, "user") for user in users], options).distances()

    def users(self, count: int | None = None) -> list[str]:
        """The users who hold any item, in order. With `count`, a random choice that repeats."""
        with self._lock:
            names = self._settled().names()
        return sorted(names) if count is None else pick_users(names, count)

    def usage(self) -> Usage:
        """The memory that the sketches hold, and the state of their rows."""
        with self._lock:
            return self._settled().usage()

    def __len__(self) -> int:
        with self._lock:
            return self._settled().counts().users

    def __contains__(self, user: Id) -> bool:
        with self._lock:
            return bool(self._settled().sample(clean_id(user, "user")))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the index and its settings to one file."""
        with self._lock:
            now = self._table.counts().clock
            header = Header(self.config, now, self._future_margin, self._proactive_threshold)
            write_index(Path(path), header, self._table.export_all(_SAVED_PART_BYTES))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, threads: int | None = None) -> Self:
        """Reads what `save` wrote. A damaged or newer file raises `StateError`."""
        with open(path, "rb") as file:
            header, states = read_index(file)
            config = header.config
            index = cls(
                sample_size=config.sample_size,
                level_capacity=config.level_capacity,
                seed=config.seed,
                min_count=config.min_count or None,
                expire_after=f"{config.expire_after_ms}ms" if config.needs_times else None,
                future_margin=f"{header.future_margin_ms}ms",
                proactive_threshold=header.proactive_threshold,
                threads=threads,
            )
            for part in states:
                index._table.import_states(part, mark_stored=False)
        index._table.settle(header.clock)
        return index

    def _update_one(self, user: Id, items: Iterable[Id] | Id, op: int, ts: object) -> None:
        many = isinstance(items, Iterable) and not isinstance(items, str | bytes)
        column = id_column(items if many else [items], "items")  # type: ignore[arg-type]
        count = len(column)
        times = None if ts is None else [ts] * count
        self.update([clean_id(user, "user")] * count, column, np.full(count, op, np.int8), times)

    def _settled(self) -> Table:
        self._table.settle(self._table.counts().clock)
        return self._table

    def _comparer(self, names: Sequence[str], options: dict[str, Any]) -> Comparer:
        measure = make_query(MeasuredQuery, options).resolved_measure()
        with self._lock:
            return Comparer(self.config, names, map(self._settled().sketch, names), measure)
