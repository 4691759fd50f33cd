"""The index that a program fills itself."""

import io
import os
from collections.abc import Iterable, Mapping
from typing import Any, BinaryIO, Self

import numpy as np

from dynsim.core.config import DEFAULT_SAMPLE_SIZE, SketchConfig
from dynsim.core.engine import Id
from dynsim.core.events import ADD, EventBatch
from dynsim.core.index_file import PATHS, binary, read_index
from dynsim.core.input import times as clock
from dynsim.core.input.columns import Column, id_column, op_column, time_column
from dynsim.core.input.ids import clean_id
from dynsim.core.input.matrices import held_in
from dynsim.core.queries.items import require_kept_items
from dynsim.core.queries.pairs import plan_proactive
from dynsim.core.recommend.descriptions import Description
from dynsim.core.table import Table
from dynsim.core.table_engine import TableEngine, usable_threads
from dynsim.errors import InputError, excerpt

__all__ = ["Id", "SimilarityIndex", "usable_threads"]


class SimilarityIndex(TableEngine):
    """Users' profiles, sketched so that items can be added and removed. Threads may share one.

    Ids are strings or whole numbers, and `7`, `7.0` and `"7"` are one. A bad event raises
    `InputError`, and none of that call's events is applied.

    Args:
        sample_size: Profiles up to this size are compared whole, and larger ones by a sample.
        level_capacity: A profile is a plain set up to twice this size, and ignores repeated adds
            and absent removes. The default is twice `sample_size`; 0 means no limit.
        seed: Seeds the hash of ids.
        min_count: An item enters a profile after this many adds.
        expire_after: An item leaves when no add has come for this long, such as `"180d"`.
        keep_items: Keep the items' names and holders too, for `recommend` and `items`.
        future_margin: With `expire_after`, a time this far past the clock is a bad event.
        proactive_threshold: Keep band tables current for this Jaccard threshold. They serve
            `neighbors` with `method="bands"`, for more memory and slower updates.
        threads: For questions about all users. The default is one for each core, up to 8.
    """

    def __init__(
        self,
        *,
        sample_size: int = DEFAULT_SAMPLE_SIZE,
        level_capacity: int | None = None,
        seed: int = 0,
        min_count: int | None = None,
        expire_after: clock.Duration | None = None,
        keep_items: bool = False,
        future_margin: clock.Duration = clock.DEFAULT_FUTURE_MARGIN,
        proactive_threshold: float | None = None,
        threads: int | None = None,
    ) -> None:
        config = SketchConfig.from_options(
            seed=seed,
            sample_size=sample_size,
            level_capacity=level_capacity,
            min_count=min_count,
            expire_after=expire_after,
            keep_items=keep_items,
        )
        super().__init__(Table(config, plan_proactive(proactive_threshold)), threads)
        self._table.keep_steady()
        self._future_margin = clock.parse_duration(future_margin)
        self._proactive_threshold = proactive_threshold and float(proactive_threshold)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        users: Column | None = None,
        items: Column | None = None,
        **options: Any,
    ) -> Self:
        """Rows are users, columns are items, and any value but 0 is held. It may be sparse.

        Each is named by its number from 0, or by a frame's labels, or by `users` and `items`. Those
        are in order, or map names to numbers or numbers to names. Other options are the index's.
        """
        index = cls(**options)
        index.update(*held_in(matrix, users, items))
        return index

    @classmethod
    def from_sets(cls, sets: Mapping[Any, Iterable[Id]], **options: Any) -> Self:
        """Takes each user's items, where a repeat counts once. The options are the index's."""
        if hasattr(sets, "columns"):
            raise InputError("from_sets takes no data frame; give its two columns to update")
        if not hasattr(sets, "items"):
            raise InputError(
                f"from_sets takes a mapping of users to their items, not {excerpt(sets)}; "
                "dict(enumerate(sets)) makes one of a list"
            )
        index = cls(**options)
        for user, items in sets.items():
            try:
                index.add(user, {clean_id(item, "item") for item in id_column(items, "the items")})
            except InputError as error:
                raise InputError(f"user {excerpt(user)}: {error}") from None
        return index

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

    @classmethod
    def load(cls, path: str | os.PathLike[str] | BinaryIO, *, threads: int | None = None) -> Self:
        """Reads what `save` wrote. A damaged or newer file raises `StateError`."""
        if not isinstance(path, PATHS):
            return cls.read(path, threads=threads)
        with open(path, "rb") as file:
            return cls.read(file, os.fsdecode(path), threads=threads, whole=True)

    @classmethod
    def read(
        cls,
        file: BinaryIO,
        name: str = "the index",
        *,
        threads: int | None = None,
        whole: bool = False,
    ) -> Self:
        """As `load`, from a stream that errors call `name`. If `whole`, nothing may follow."""
        header, described, states = read_index(binary(file, "read"), name, may_go_on=not whole)
        config = header.config
        index = cls(
            sample_size=config.sample_size,
            level_capacity=config.level_capacity,
            seed=config.seed,
            min_count=config.min_count or None,
            expire_after=f"{config.expire_after_ms}ms" if config.needs_times else None,
            keep_items=config.keep_items,
            future_margin=f"{header.future_margin_ms}ms",
            proactive_threshold=header.proactive_threshold,
            threads=threads,
        )
        if described is not None:
            index._table.descriptions.load(described)
        for part in states:
            index._table.import_states(part, mark_stored=False)
        index._table.settle(header.clock)
        return index

    @classmethod
    def around(cls, table: Table) -> Self:
        """Takes over a table that one of dynsim's own parts has filled."""
        index = cls()
        index.config, index._table = table.config, table
        table.keep_steady()
        return index

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling and copying go by way of the saved format."""
        saved = io.BytesIO()
        with self._lock:
            self._write(saved)
        return self._from_bytes, (saved.getvalue(), self.threads)

    @classmethod
    def _from_bytes(cls, saved: bytes, threads: int) -> Self:
        return cls.read(io.BytesIO(saved), threads=threads)

    def _describe(self, rows: list[Description]) -> None:
        require_kept_items(self.config)
        with self._lock:
            self._table.descriptions.put(rows)

    def _update_one(self, user: Id, items: Iterable[Id] | Id, op: int, ts: object) -> None:
        if type(user) in (str, int) and not self.config.expire_after_ms:
            with self._lock:
                if self._table.apply_to_user(user, items, op):
                    return
        super()._update_one(user, items, op, ts)
