"""Gathers what a report shows, from an index or from a running app."""

from dataclasses import dataclass

from dynsim.core.comparison import Comparison
from dynsim.core.engine import Engine
from dynsim.core.pairs import Pairs
from dynsim.core.queries import PairsQuery


@dataclass(frozen=True)
class Findings:
    """`users` are those drawn: `top_count` from the best pairs, and then the random ones."""

    query: PairsQuery
    pairs: Pairs
    users: list[str]
    top_count: int
    comparisons: list[Comparison]


def gather(engine: Engine, query: PairsQuery, top_users: int, random_users: int) -> Findings:
    pairs = engine.ask(query)
    top: dict[str, None] = {}
    for pair in pairs:
        more = top | dict.fromkeys([pair.user_a, pair.user_b])
        if len(more) > top_users:
            break
        top = more
    others = [user for user in engine.users(len(top) + random_users) if user not in top]
    users = [*top, *others[:random_users]]
    comparisons = []
    if len(users) >= 2:
        measure = {name: getattr(query, name) for name in ("measure", "root", "universe_size")}
        comparisons = engine.compare(users, **measure)
    return Findings(query, pairs, users, len(top), comparisons)
