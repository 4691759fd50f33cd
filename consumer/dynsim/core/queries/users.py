"""The `users` query."""

import hashlib
import heapq
from collections.abc import Iterable
from typing import Annotated

from msgspec import Meta

from dynsim.core.queries.protocol import Ask, Reply, Request, RowlessQuery, Run, Steps
from dynsim.core.table import Table

MAX_PICKED_USERS = 200


def _pick(names: Iterable[str], count: int) -> list[str]:
    """A random choice that repeats, and can be made again from the choices of parts."""
    return heapq.nsmallest(count, names, key=lambda name: hashlib.blake2s(name.encode()).digest())


class PickUsers(Request):
    ACTION = "pick"

    count: int

    def serve(self, table: Table, room: int) -> Reply:
        picked = _pick(table.names(), self.count) if self.count else []
        return Reply(by_user=dict.fromkeys(picked, b""))


class UsersQuery(RowlessQuery, kw_only=True, tag="users"):
    """Counts the users, and picks some at random."""

    REQUESTS = (PickUsers,)

    count: Annotated[int, Meta(ge=0, le=MAX_PICKED_USERS)] = 0

    def steps(self, run: Run) -> Steps:
        names: list[str] = []
        yield Ask(PickUsers(self.count), lambda reply: names.extend(reply.by_user))
        run.outcome.picked_users = _pick(names, self.count)
