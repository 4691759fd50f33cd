"""Batches the queries that arrive together and can share their work."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from dynsim.core.queries import NeighborsQuery, Query, RankingQuery, RecommendQuery
from dynsim.core.queries.neighbors_batch import NeighborsBatch
from dynsim.core.queries.recommend_batch import MOST_ASKERS, RecommendBatch
from dynsim.core.recommend.question import Question
from dynsim.service.state.journal import BatchMember

# A batch's entry must fit a record. It holds each id, and each user twice, once as JSON.
_MOST_MEMBERS, _MOST_NAME_BYTES = 250, 100_000


class Admitted(NamedTuple):
    """A query, or a batch of its `members`, which has the first one's id."""

    query_id: str
    query: Query[Any]
    members: Sequence[BatchMember] = ()


def in_batches(queries: Sequence[Admitted]) -> Iterator[Admitted]:
    """No query moves past one of another kind, so none overtakes a `forget`."""
    kinds = [(_empty_batch(each.query), each) for each in queries]
    for is_alone, stretch in itertools.groupby(kinds, lambda kind: kind[0] is None):
        if is_alone:
            yield from (each for _, each in stretch)
            continue
        alike: dict[bytes, tuple[NeighborsBatch, list[Admitted]]] = {}
        for batch, each in stretch:
            assert batch is not None
            alike.setdefault(msgspec.json.encode(batch), (batch, []))[1].append(each)
        for batch, group in alike.values():
            yield from _batches(batch, group) if len(group) > 1 else group


def _empty_batch(query: Query[Any]) -> NeighborsBatch | None:
    return NeighborsBatch.of_options(query) if type(query) is NeighborsQuery else None


def _batches(empty: NeighborsBatch, queries: list[Admitted]) -> Iterator[Admitted]:
    members: list[BatchMember] = []
    size = 0
    for each in queries:
        assert isinstance(each.query, NeighborsQuery)
        members.append(member := BatchMember(each.query_id, str(each.query.user)))
        size += len(member.query_id.encode()) + len(member.user.encode())
        if each is queries[-1] or len(members) == _MOST_MEMBERS or size > _MOST_NAME_BYTES:
            users = list(dict.fromkeys(member.user for member in members))
            yield Admitted(
                members[0].query_id, msgspec.structs.replace(empty, users=users), members
            )
            members, size = [], 0


def rankings_in_batches(queries: Sequence[Admitted], *, is_described: bool) -> Iterator[Admitted]:
    """Each query for items goes in a batch with those next to it, whatever their options."""
    members: list[BatchMember] = []
    askers: list[tuple[str, Question]] = []
    size = 0
    for each, following in itertools.zip_longest(queries, queries[1:]):
        if not isinstance(query := each.query, RankingQuery):
            yield each
            continue
        members.append(BatchMember(each.query_id, query.asker))
        askers.append((query.asker, query.question()))
        size += len(each.query_id.encode()) + len(msgspec.json.encode(askers[-1]))
        is_last = not (following and isinstance(following.query, RankingQuery))
        if is_last or len(members) == MOST_ASKERS or size > _MOST_NAME_BYTES:
            is_described |= any(question.tags for _, question in askers)
            batch = RecommendBatch(askers=askers, is_described=is_described)
            yield Admitted(members[0].query_id, batch, members)
            members, askers, size = [], [], 0


def in_format_2(each: Admitted) -> Admitted:
    """A worker of that format knows none of the options of `recommend` that came later."""
    if not isinstance(each.query, RecommendQuery):
        return each
    items = None if each.query.user else each.query.items
    return each._replace(
        query=msgspec.structs.replace(each.query, items=items, model=None, novelty=None)
    )
