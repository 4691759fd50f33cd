"""`recommend` as workers of format 2 run it, by votes that the shards add up.

An app asks this way only while such a worker is among its own. Either release may take the query
over from the other, so its steps, and the order of its rows, must stay as they are.
"""

import heapq
from collections.abc import Callable, Generator
from typing import Self

import msgspec
import numpy as np

from dynsim.core.native import Array, claim_memory, lib
from dynsim.core.queries.item_requests import (
    CountHolders,
    NameItems,
    ReadHeld,
    count_holders,
    gather,
    name_items,
)
from dynsim.core.queries.items import item_bytes
from dynsim.core.queries.protocol import ReadyRows, Reply, Request, Run, Step, Steps, fetch
from dynsim.core.queries.recommend import RecommendQuery
from dynsim.core.recommend.kept_items import HASH
from dynsim.core.recommend.model import VOTES
from dynsim.core.recommend.recommendations import Offer
from dynsim.core.recommend.recommender import ASKED, VOTER
from dynsim.core.table import Table
from dynsim.errors import InputError

_VOTE, _TALLY = np.dtype("<u4"), np.dtype([("hash", HASH), ("votes", "<u8")])
_QUERIES_AT_ONCE = 64

_decode_voters = msgspec.msgpack.Decoder(tuple[list[str], list[float]]).decode


class FindVoters(Request):
    ACTION = "voters"
    FORMAT = 2

    user: str
    hashes: bytes
    holders: bytes

    def serve(self, table: Table, room: int) -> Reply:
        asked = np.empty(len(self.hashes) // HASH.itemsize, ASKED)
        asked["hash"], asked["weight"] = np.frombuffer(self.hashes, HASH), lib.DS_FULL_WEIGHT
        asked["holders"] = np.frombuffer(self.holders, HASH)
        found = table.recommender.voters(table.items, VOTES, self.user, asked)
        voters = np.frombuffer(found, VOTER)
        names = table.names(voters["index"].copy()) if found else []
        return Reply(data=msgspec.msgpack.encode((names, voters["weight"].tolist())))


class TallyVotes(Request):
    ACTION = "tally"
    FORMAT = 2
    AT_ONCE = 4

    voters: list[str]
    votes: bytes
    skipped: bytes = b""  # a shard always got these two empty
    top_k: int = 0

    def for_shards(self, count: int, shard_of: Callable[[str], int]) -> list[Self]:
        requests = [type(self)([], b"") for _ in range(count)]
        for voter, vote in zip(self.voters, np.frombuffer(self.votes, _VOTE), strict=True):
            request = requests[shard_of(voter)]
            request.voters.append(voter)
            request.votes += vote.tobytes()
        return requests

    def serve(self, table: Table, room: int) -> Reply:
        held = [table.items.held_by(voter)[0] for voter in self.voters]
        if 2 * sum(map(len, held)) > room:
            raise InputError(f"the neighbours hold over {room // _TALLY.itemsize:,} items")
        claim_memory(8 * sum(map(len, held)))
        votes = np.repeat(np.frombuffer(self.votes, _VOTE), [len(h) // HASH.itemsize for h in held])
        return Reply(data=_added_up(np.frombuffer(b"".join(held), HASH), votes).tobytes())


def _added_up(hashes: Array, votes: Array) -> Array:
    distinct, which = np.unique(hashes, return_inverse=True)
    tally = np.empty(len(distinct), _TALLY)
    tally["hash"], tally["votes"] = distinct, np.bincount(which, votes)
    return tally


def _cast_votes(user: str, held: bytes) -> Generator[Step, None, dict[str, int]]:
    asked = np.frombuffer(held, HASH)
    if len(asked) > lib.DS_MAX_ASKED_ITEMS:
        asked = np.sort(asked)[-lib.DS_MAX_ASKED_ITEMS :]
    holders = yield from count_holders(asked)
    replies = yield from gather(FindVoters(user, asked.tobytes(), holders.tobytes()))
    offered = (
        (-w, name) for each in replies for name, w in zip(*_decode_voters(each), strict=True)
    )
    best = heapq.nsmallest(VOTES.voters, offered)
    unit = (2**31 - 1) // max(len(best), 1)
    return {name: 1 + int((weight / best[0][0]) ** VOTES.sharpness * unit) for weight, name in best}


class RecommendInFormat2(RecommendQuery, kw_only=True, tag="recommend"):
    REQUESTS = (ReadHeld, CountHolders, FindVoters, TallyVotes, NameItems)

    @property
    def share(self) -> float:
        return 1 / _QUERIES_AT_ONCE

    def steps(self, run: Run) -> Steps:
        user, question = self.asker, self.question().hashed(run.config.seed)
        held = (yield from fetch(ReadHeld([user]), run))[user] if user else bytes(question.items)
        if (user and not held) or not (votes := (yield from _cast_votes(user, held))):
            return
        request = TallyVotes(list(votes), np.array(list(votes.values()), _VOTE).tobytes())
        entries = np.frombuffer(b"".join((yield from gather(request))), _TALLY)
        tally = _added_up(entries["hash"], entries["votes"])
        # NumPy 2.0.0's default kind overflows on such large numbers.
        skipped = np.isin(tally["hash"], np.frombuffer(held + question.excluded, HASH), kind="sort")
        tally = tally[~skipped]
        winners = tally[np.argsort(~tally["votes"], kind="stable")[: self.top_k]]
        del entries, tally
        names, total = (yield from name_items(winners["hash"])), sum(votes.values())
        rows = (Offer(names[i], count / total) for i, count in winners.tolist() if i in names)
        run.emit(ReadyRows(sorted(rows, key=lambda row: (-row.score, row.item)), item_bytes))
