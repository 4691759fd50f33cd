"""The `recommend` query. It counts the holders of the asker's items, finds the neighbours who share
the rarest, adds up their votes, and names the winners."""

import dataclasses
import heapq
import itertools
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Self

import msgspec
import numpy as np

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array, lib
from dynsim.core.queries.checking import user_or_items
from dynsim.core.queries.items import item_bytes, require_kept_items
from dynsim.core.queries.protocol import (
    AboutUsers,
    Ask,
    Outcome,
    Query,
    ReadyRows,
    Reply,
    Request,
    Run,
    Step,
    Steps,
    fetch,
)
from dynsim.core.queries.similarity_base import Count
from dynsim.core.recommend.kept_items import HASH, MODEL, TALLY, VOTE, best_of, hashes_of
from dynsim.core.recommend.recommendations import Recommendation, Recommendations
from dynsim.core.table import Table
from dynsim.errors import InputError

DEFAULT_RECOMMENDATIONS = 20
_QUERIES_AT_ONCE = 64
_NAMED_AT_A_TIME = 10_000  # so that a request fits a record

_decode_voters = msgspec.msgpack.Decoder(tuple[list[str], list[float]]).decode
_decode_names = msgspec.msgpack.Decoder(list[str | None]).decode


class ReadHeld(AboutUsers):
    ACTION = "held"
    FORMAT = 2
    AT_ONCE = 32

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(by_user={user: table.items.held_by(user)[0] for user in self.users})


class CountHolders(Request):
    ACTION = "holders"
    FORMAT = 2

    hashes: bytes

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(data=table.items.holders(self.hashes))


class FindVoters(Request):
    ACTION = "voters"
    FORMAT = 2

    user: str
    hashes: bytes
    holders: bytes

    def serve(self, table: Table, room: int) -> Reply:
        found = table.items.voters(self.user, self.hashes, self.holders)
        return Reply(data=msgspec.msgpack.encode(found))


class TallyVotes(Request):
    ACTION = "tally"
    FORMAT = 2
    AT_ONCE = 4

    voters: list[str]
    votes: bytes
    skipped: bytes
    top_k: int

    def for_shards(self, count: int, shard_of: Callable[[str], int]) -> list[Self]:
        """No shard can tell which of its items will win, so each gives all."""
        requests = [type(self)([], b"", skipped=b"", top_k=0) for _ in range(count)]
        for voter, vote in zip(self.voters, np.frombuffer(self.votes, VOTE), strict=True):
            request = requests[shard_of(voter)]
            request.voters.append(voter)
            request.votes += vote.tobytes()
        return requests

    def serve(self, table: Table, room: int) -> Reply:
        tally = table.items.tally(self.voters, self.votes, self.skipped, self.top_k)
        if len(tally) > room:
            raise InputError(f"the neighbours hold over {room // TALLY.itemsize:,} items")
        return Reply(data=tally)


class NameItems(Request):
    ACTION = "names"
    FORMAT = 2

    hashes: bytes

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(data=msgspec.msgpack.encode(table.items.names(self.hashes)))


def _gather(request: Request) -> Generator[Step, None, list[bytes]]:
    found: list[bytes] = []
    yield Ask(request, lambda reply: found.append(reply.data))
    return found


def _choose_voters(user: str, held: bytes) -> Generator[Step, None, tuple[list[str], list[float]]]:
    if len(held) > lib.DS_MAX_ASKED_ITEMS * HASH.itemsize:
        held = np.sort(np.frombuffer(held, HASH))[-lib.DS_MAX_ASKED_ITEMS :].tobytes()
    counts = yield from _gather(CountHolders(held))
    holders = np.add.reduce([np.frombuffer(each, HASH) for each in counts]).tobytes()
    found = list(map(_decode_voters, (yield from _gather(FindVoters(user, held, holders)))))
    if len(found) == 1:
        return found[0]
    offered = ((-weight, name) for each in found for name, weight in zip(*each, strict=True))
    best = heapq.nsmallest(MODEL.voters, offered)
    return [name for _, name in best], [-weight for weight, _ in best]


def _name_winners(winners: Array, total: int) -> Generator[Step, None, list[tuple[str, float]]]:
    """An item that its last holder has just removed has no name, and is left out."""
    rows = []
    for start in range(0, len(winners), _NAMED_AT_A_TIME):
        part = winners[start : start + _NAMED_AT_A_TIME]
        replies = yield from _gather(NameItems(part["hash"].tobytes()))
        for votes, *names in zip(part["votes"].tolist(), *map(_decode_names, replies), strict=True):
            if name := next(filter(None, names), None):
                rows.append((name, votes / total))
    return rows


class RecommendQuery(Query[Recommendations], kw_only=True, tag="recommend"):
    """Items for one user, or for anyone who holds a list of items."""

    FORMAT = 2
    ROW = Recommendation
    REQUESTS = (ReadHeld, CountHolders, FindVoters, TallyVotes, NameItems)

    user: str | int | float | None = None
    items: list[str | int | float] | None = None
    exclude: list[str | int | float] | None = None
    top_k: Count = DEFAULT_RECOMMENDATIONS

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user, self.items = user_or_items(self.user, self.items)
        if self.exclude:
            self.exclude = [clean_id(item, "item") for item in self.exclude]

    @property
    def share(self) -> float:
        return 1 / _QUERIES_AT_ONCE

    @property
    def row_context(self) -> dict[str, str]:
        return {"user": str(self.user or "")}

    def check(self, config: SketchConfig) -> None:
        require_kept_items(config)

    def steps(self, run: Run) -> Steps:
        if user := str(self.user or ""):
            held = (yield from fetch(ReadHeld([user]), run))[user]
            if not held:
                return
        else:
            held = hashes_of(self.items or (), run.config.seed)
        voters, weights = yield from _choose_voters(user, held)
        if not voters:
            return
        votes, total = MODEL.votes(weights)
        skipped = held + hashes_of(self.exclude, run.config.seed) if self.exclude else held
        tallies = yield from _gather(TallyVotes(voters, votes, skipped, self.top_k))
        winners = best_of(tallies, skipped, self.top_k)
        tallies.clear()
        rows = yield from _name_winners(winners, total)
        run.emit(ReadyRows(Recommendations.best_first(rows), item_bytes))

    def result(
        self, parts: Iterable[Sequence[Recommendation]], outcome: Outcome
    ) -> Recommendations:
        found = Recommendations.best_first(itertools.chain.from_iterable(parts))
        return dataclasses.replace(found, unknown_users=tuple(outcome.unknown_users))
