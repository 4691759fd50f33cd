"""The `items` query, and what it shares with `recommend`."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.native import claim_memory
from dynsim.core.queries.protocol import (
    AboutUsers,
    Outcome,
    Query,
    ReadyRows,
    Reply,
    Run,
    Steps,
    fetch,
)
from dynsim.core.table import Table
from dynsim.errors import InputError, excerpt

_ROW_BYTES_PER_BYTE = 16  # of short names, once they are Python's objects


class Item(NamedTuple):
    item: str


def require_kept_items(config: SketchConfig) -> None:
    if not config.keep_items:
        raise InputError(
            "this needs the items' names, which are kept only with keep_items. Build the index "
            "with SimilarityIndex(keep_items=True). An app needs dynsim run --keep-items from its "
            "start; docs/recommendations.md says how to move one, and keep its erasures"
        )


def item_bytes(rows: Iterable[Any]) -> int:
    return sum(sys.getsizeof(row) + sys.getsizeof(row.item) for row in rows)


class ReadItemNames(AboutUsers):
    ACTION = "items"
    FORMAT = 2
    AT_ONCE = 32

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(by_user={user: _names_held_by(user, table) for user in self.users})


def _names_held_by(user: str, table: Table) -> bytes:
    hashes, is_folded = table.items.held_by(user)
    if hashes and is_folded:
        raise InputError(
            f"the profile of {excerpt(user)} is folded, as it has passed "
            f"{2 * table.config.level_capacity:,} items, and so is not given back. Read the events "
            "again with a higher level_capacity (--level-capacity), or 0 for no limit"
        )
    return hashes and msgspec.msgpack.encode(table.items.names(hashes))


class ItemsQuery(Query[list[str]], kw_only=True, tag="items"):
    """The items that a user holds."""

    FORMAT = 2
    ROW = Item
    REQUESTS = (ReadItemNames,)

    user: str | int | float

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user = clean_id(self.user, "user")

    @property
    def row_context(self) -> dict[str, str]:
        return {"user": str(self.user)}

    def check(self, config: SketchConfig) -> None:
        require_kept_items(config)

    def steps(self, run: Run) -> Steps:
        found = yield from fetch(ReadItemNames([user := str(self.user)]), run)
        claim_memory(_ROW_BYTES_PER_BYTE * len(found[user]))
        names = msgspec.msgpack.decode(found[user], type=list[str]) if found[user] else []
        run.emit(ReadyRows(list(map(Item, sorted(names))), item_bytes))

    def result(self, parts: Iterable[Sequence[Item]], outcome: Outcome) -> list[str]:
        return sorted(row.item for part in parts for row in part)
