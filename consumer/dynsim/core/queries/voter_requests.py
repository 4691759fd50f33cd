"""What a batch of rankings asks of a shard about its askers, voters and popular items."""

from collections.abc import Callable
from typing import Self

import msgspec
import numpy as np

from dynsim.core.native import Array, lib
from dynsim.core.queries.protocol import AboutUsers, Reply, Request
from dynsim.core.recommend.kept_items import HASH
from dynsim.core.recommend.model import Model
from dynsim.core.table import Table
from dynsim.errors import InputError

TOO_MANY = b"-"

decode_voters = msgspec.msgpack.Decoder(list[bytes]).decode
decode_most_held = msgspec.msgpack.Decoder(tuple[bytes, int]).decode
decode_holdings = msgspec.msgpack.Decoder(tuple[bytes, bytes, bytes]).decode


def shards_of_hashes(users: Array, count: int) -> Array:
    """As `shard_of_hash` has it in C."""
    homes: Array = (users >> 32) * count >> 32
    return homes.astype(np.int64)


class ReadHeldIfFew(AboutUsers):
    ACTION = "held-if-few"
    FORMAT = 3

    def serve(self, table: Table, room: int) -> Reply:
        def held_by(user: str) -> bytes:
            is_large = table.items.count_held_by(user) > lib.DS_MAX_ASKED_ITEMS
            return TOO_MANY if is_large else table.items.held_by(user)[0]

        return Reply(by_user={user: held_by(user) for user in self.users})


class FindVotersOfEach(Request):
    ACTION = "voters-of-each"
    FORMAT = 3

    askers: list[tuple[Model, str, bytes]]  # each with their items, as `ASKED`

    def serve(self, table: Table, room: int) -> Reply:
        found = [table.recommender.voters(table.items, *each) for each in self.askers]
        return Reply(data=msgspec.msgpack.encode(found))


class ReadHoldings(Request):
    ACTION = "holdings"
    FORMAT = 3
    AT_ONCE = 4

    voters: bytes  # their hashes
    sampled: bool

    def for_shards(self, count: int, shard_of: Callable[[str], int]) -> list[Self]:
        homes = shards_of_hashes(voters := np.frombuffer(self.voters, HASH), count)
        return [type(self)(voters[homes == n].tobytes(), self.sampled) for n in range(count)]

    def serve(self, table: Table, room: int) -> Reply:
        found = table.recommender.holdings(table.items, self.voters, sampled=self.sampled)
        if sum(map(len, found)) > room:
            remedy = "" if self.sampled else "; to recommend, use the ridge model"
            raise InputError(f"the neighbours' items take over {room >> 20} MiB{remedy}")
        return Reply(data=msgspec.msgpack.encode(found))


class ReadMostHeld(Request):
    ACTION = "most-held"
    FORMAT = 3
    AT_ONCE = 4

    count: int

    def serve(self, table: Table, room: int) -> Reply:
        hashes, most_left = table.items.most_held(self.count)
        if len(hashes) > room:
            raise InputError(f"the popular items to look through take over {room >> 20} MiB")
        return Reply(data=msgspec.msgpack.encode((hashes, most_left)))
