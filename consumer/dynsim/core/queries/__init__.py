"""The list of queries. Each is one module, and docs/contributing.md says how to add another."""

from typing import Any, get_args

import msgspec

from dynsim.core.queries.all_neighbors import AllNeighborsQuery
from dynsim.core.queries.checking import make_query
from dynsim.core.queries.compare import MAX_COMPARED_USERS, CompareQuery
from dynsim.core.queries.forget import ForgetQuery
from dynsim.core.queries.items import ItemsQuery
from dynsim.core.queries.neighbors import NeighborsQuery
from dynsim.core.queries.neighbors_batch import NeighborsBatch
from dynsim.core.queries.pairs import PairsQuery
from dynsim.core.queries.protocol import Query, Request
from dynsim.core.queries.recommend import (
    PopularQuery,
    RankingQuery,
    RecommendQuery,
    SimilarItemsQuery,
)
from dynsim.core.queries.recommend_batch import RecommendBatch
from dynsim.core.queries.recommend_format_2 import RecommendInFormat2
from dynsim.core.queries.similarity_base import DEFAULT_NEIGHBORS, MeasuredQuery, SearchQuery
from dynsim.core.queries.users import UsersQuery
from dynsim.core.queries.watch import UnwatchQuery, WatchQuery
from dynsim.core.search.spec import DEFAULT_MAX_PAIRS, DEFAULT_RECALL
from dynsim.errors import InputError, excerpt, suggestion

__all__ = [
    "DEFAULT_MAX_PAIRS",
    "DEFAULT_NEIGHBORS",
    "DEFAULT_RECALL",
    "MAX_COMPARED_USERS",
    "QUERY_TYPES",
    "AllNeighborsQuery",
    "AnyQuery",
    "CompareQuery",
    "ForgetQuery",
    "ItemsQuery",
    "MeasuredQuery",
    "NeighborsQuery",
    "PairsQuery",
    "PopularQuery",
    "Query",
    "RankingQuery",
    "RecommendQuery",
    "SearchQuery",
    "SimilarItemsQuery",
    "UnwatchQuery",
    "UsersQuery",
    "WatchQuery",
    "make_query",
    "parse_query",
    "request_types",
    "stored_query",
]

AnyQuery = (
    PairsQuery
    | NeighborsQuery
    | AllNeighborsQuery
    | CompareQuery
    | ForgetQuery
    | UsersQuery
    | WatchQuery
    | UnwatchQuery
    | RecommendQuery
    | SimilarItemsQuery
    | PopularQuery
    | ItemsQuery
)

QUERY_TYPES: dict[str, type[Query[Any]]] = {
    kind.__struct_config__.tag: kind for kind in get_args(AnyQuery)
}
# What a coordinator stores in place of the queries that came.
_REWRITTEN: dict[str, type[Query[Any]]] = {
    str(kind.__struct_config__.tag): kind
    for kind in (NeighborsBatch, RecommendBatch, RecommendInFormat2)
}


def _stored_types() -> dict[str, type[Query[Any]]]:
    return QUERY_TYPES | _REWRITTEN


def request_types() -> dict[str, type[Request]]:
    return {each.ACTION: each for kind in _stored_types().values() for each in kind.REQUESTS}


def stored_query(data: bytes) -> Query[Any]:
    """Reads the JSON of a query that was checked when it arrived."""
    fields = msgspec.json.decode(data)
    query: Query[Any] = msgspec.convert(fields, _stored_types()[fields["type"]])
    return query


def parse_query(message: object) -> Query[Any]:
    """Builds a query from a decoded message."""
    if not isinstance(message, dict):
        raise InputError(f"a query must be an object, not {excerpt(message)}")
    fields = dict(message)
    name = fields.pop("type", None)
    if not isinstance(name, str) or name not in QUERY_TYPES:
        raise InputError(
            f"the query's type must be one of {', '.join(QUERY_TYPES)}, "
            f"not {excerpt(name)}{suggestion(str(name), QUERY_TYPES)}"
        )
    return make_query(QUERY_TYPES[name], fields)
