"""Gathers what a report shows, from an index or from a running app."""

from dataclasses import dataclass
from typing import Any, Protocol

import msgspec

from dynsim.core.comparison import Comparison
from dynsim.core.index import SimilarityIndex
from dynsim.core.pairs import Pairs
from dynsim.core.queries import CompareQuery, PairsQuery, UsersQuery
from dynsim.service.client import Client


class Source(Protocol):
    def pairs(self, query: PairsQuery) -> Pairs: ...
    def pick(self, count: int) -> list[str]: ...
    def compare(self, query: CompareQuery) -> list[Comparison]: ...


def _options(query: msgspec.Struct) -> dict[str, Any]:
    return {name: value for name, value in msgspec.structs.asdict(query).items() if name != "users"}


class FromIndex:
    def __init__(self, index: SimilarityIndex) -> None:
        self._index = index

    def pairs(self, query: PairsQuery) -> Pairs:
        return self._index.pairs(**_options(query))

    def pick(self, count: int) -> list[str]:
        return self._index.users(count)

    def compare(self, query: CompareQuery) -> list[Comparison]:
        return list(self._index.compare(query.users, **_options(query)))


class FromApp:
    def __init__(self, client: Client) -> None:
        self._client = client

    def pairs(self, query: PairsQuery) -> Pairs:
        return self._client.search(query)

    def pick(self, count: int) -> list[str]:
        return self._client.outcome(UsersQuery(count=count)).picked_users

    def compare(self, query: CompareQuery) -> list[Comparison]:
        return self._client.compare(query)


@dataclass(frozen=True)
class Findings:
    """`users` are those drawn: `top_count` from the best pairs, and then the random ones."""

    query: PairsQuery
    pairs: Pairs
    users: list[str]
    top_count: int
    comparisons: list[Comparison]


def gather(source: Source, query: PairsQuery, top_users: int, random_users: int) -> Findings:
    pairs = source.pairs(query)
    top: dict[str, None] = {}
    for pair in pairs:
        more = top | dict.fromkeys(pair[:2])
        if len(more) > top_users:
            break
        top = more
    others = [user for user in source.pick(len(top) + random_users) if user not in top]
    users = [*top, *others[:random_users]]
    comparisons = []
    if len(users) >= 2:
        measure = {name: getattr(query, name) for name in ("measure", "root", "universe_size")}
        comparisons = source.compare(CompareQuery(users=list(users), **measure))
    return Findings(query, pairs, users, len(top), comparisons)
