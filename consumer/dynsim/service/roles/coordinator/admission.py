"""Batches the queries that arrive together and can share their work."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from dynsim.core.queries import NeighborsQuery, Query
from dynsim.core.queries.neighbors_batch import NeighborsBatch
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
