"""What the steps of a recommendation ask of a shard about items, in every format."""

import heapq
from collections.abc import Callable, Generator
from typing import Any

import msgspec
import numpy as np

from dynsim.core.native import Array
from dynsim.core.queries.protocol import AboutUsers, Ask, Consult, Reply, Request, Step
from dynsim.core.recommend.descriptions import Descriptions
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


class NameFirstItems(Request):
    """Of these items, those whose names come first."""

    ACTION = "first-names"
    FORMAT = 3

    hashes: bytes
    count: int

    def serve(self, table: Table, room: int) -> Reply:
        names = filter(None, table.items.names(self.hashes))
        return Reply(data=msgspec.msgpack.encode(heapq.nsmallest(self.count, names)))


def gather(request: Request) -> Generator[Step, None, list[bytes]]:
    found: list[bytes] = []
    yield Ask(request, lambda reply: found.append(reply.data))
    return found


def consult(read: Callable[[Descriptions], object]) -> Generator[Step, None, Any]:
    found: list[bytes] = []
    yield Consult(lambda each: msgspec.msgpack.encode(read(each)), lambda r: found.append(r.data))
    return msgspec.msgpack.decode(found[0])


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


def first_by_name(hashes: Array, count: int) -> Generator[Step, None, list[str]]:
    first: list[str] = []
    for start in range(0, len(hashes), HASHES_PER_REQUEST):
        request = NameFirstItems(hashes[start : start + HASHES_PER_REQUEST].tobytes(), count)
        offered = map(decode_names, (yield from gather(request)))
        first = sorted(filter(None, set(first).union(*offered)))[:count]
    return first
