"""What the steps of a recommendation ask of a shard about items, in every format."""

from collections.abc import Generator

import msgspec
import numpy as np

from dynsim.core.native import Array, lib
from dynsim.core.queries.protocol import AboutUsers, Ask, Reply, Request, Step
from dynsim.core.recommend.kept_items import HASH, decode_names
from dynsim.core.table import Table

HASHES_PER_REQUEST = 100_000  # so that it fits a record
_NAMED_AT_A_TIME = 10_000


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


class NameItems(Request):
    ACTION = "names"
    FORMAT = 2

    hashes: bytes

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(data=msgspec.msgpack.encode(table.items.names(self.hashes)))


def gather(request: Request) -> Generator[Step, None, list[bytes]]:
    found: list[bytes] = []
    yield Ask(request, lambda reply: found.append(reply.data))
    return found


def asked_items(held: bytes) -> Array:
    """Those that find the voters: of too many, the highest hashes."""
    hashes = np.frombuffer(held, HASH)
    most: int = lib.DS_MAX_ASKED_ITEMS
    return hashes if len(hashes) <= most else np.sort(hashes)[-most:]


def count_holders(hashes: Array) -> Generator[Step, None, Array]:
    """It takes a step even for no item, since the first step counts the users."""
    counts = np.zeros(len(hashes), HASH)
    for start in range(0, max(len(hashes), 1), HASHES_PER_REQUEST):
        part = slice(start, start + HASHES_PER_REQUEST)
        for each in (yield from gather(CountHolders(hashes[part].tobytes()))):
            counts[part] += np.frombuffer(each, HASH)
    return counts


def name_items(hashes: Array) -> Generator[Step, None, dict[int, str]]:
    """An item that its last holder has just removed has no name, and is left out."""
    names: dict[int, str] = {}
    for start in range(0, len(hashes), _NAMED_AT_A_TIME):
        part = hashes[start : start + _NAMED_AT_A_TIME]
        for each in (yield from gather(NameItems(part.tobytes()))):
            named = zip(part.tolist(), decode_names(each), strict=True)
            names |= {item: name for item, name in named if name}
    return names
