"""The `compare` query: it fetches whole sketches, and compares them as its rows are taken."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta

from dynsim.core.comparison import Comparer, Comparison
from dynsim.core.input.ids import clean_id
from dynsim.core.queries.protocol import AboutUsers, Outcome, Reply, Run, Steps, fetch
from dynsim.core.queries.similarity_base import MeasuredQuery
from dynsim.core.table import Table
from dynsim.errors import InputError

MAX_COMPARED_USERS = 1000
_USERS_AT_ONCE = 2.5 * MAX_COMPARED_USERS


def _check_size(size: int, room: int) -> None:
    if size > room:
        raise InputError(
            f"these users' sketches take over {room >> 20} MiB; compare fewer at a time"
        )


class ReadSketches(AboutUsers):
    ACTION = "sketches"

    def serve(self, table: Table, room: int) -> Reply:
        sketches, size = {}, 0
        for user in self.users:
            sketches[user] = table.sketch(user)
            _check_size(size := size + len(sketches[user]), room)
        return Reply(by_user=sketches)


class CompareQuery(MeasuredQuery[list[Comparison]], kw_only=True, tag="compare"):
    """Sizes and distances for each pair of some users."""

    ROW = Comparison
    REQUESTS = (ReadSketches,)

    users: Annotated[list[str | int | float], Meta(min_length=2, max_length=MAX_COMPARED_USERS)]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.users = [clean_id(user, "user") for user in self.users]

    @property
    def share(self) -> float:
        return len(self.users) / _USERS_AT_ONCE

    def steps(self, run: Run) -> Steps:
        users = list(map(str, self.users))
        found = yield from fetch(ReadSketches(users), run)
        sketches = [found[user] for user in users]
        _check_size(sum(map(len, sketches)), run.room)
        run.emit(Comparer(run.config, users, sketches, self.resolved_measure()))

    def result(self, parts: Iterable[Sequence[Comparison]], outcome: Outcome) -> list[Comparison]:
        rows = list(itertools.chain.from_iterable(parts))
        users = list(map(str, self.users))
        asked = zip(rows, itertools.combinations(users, 2), strict=True)
        if all(row.user_a == a and row.user_b == b for row, (a, b) in asked):
            return rows
        found = {(row.user_a, row.user_b): row for row in rows}
        return [found[pair] for pair in itertools.combinations(users, 2)]
