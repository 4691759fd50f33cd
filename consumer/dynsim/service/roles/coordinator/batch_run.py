"""Runs a batch of queries, and deals its rows out to them. It does no I/O."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.queries import NeighborsQuery, RecommendQuery, stored_query
from dynsim.core.queries.neighbors_batch import NeighborsBatch
from dynsim.core.queries.recommend_batch import RecommendBatch
from dynsim.formats.answers import DoneMessage, PairMessage, RecommendationMessage
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.state.journal import BatchMember, QueryEntry


class BatchRun(QueryRun):
    """Several members may ask about one user. Each one's count is stored with its rows."""

    def __init__(self, entry: QueryEntry, config: SketchConfig, shards: int, room: int) -> None:
        super().__init__(entry, config, shards, room)
        assert isinstance(self.query, NeighborsBatch)
        self._members, self._max_pairs = entry.members or [], self.query.max_pairs
        self._asking_about: dict[str, list[BatchMember]] = defaultdict(list)
        for member in self._members:
            self._asking_about[member.user].append(member)
        self._most_copies = max(map(len, self._asking_about.values()))

    @property
    def type_name(self) -> str:
        return str(NeighborsQuery.__struct_config__.tag)

    def take_rows(self, limit: int) -> Sequence[Any]:
        return super().take_rows(max(limit // self._most_copies, 1))

    def messages(self, rows: Sequence[Any]) -> list[PairMessage]:
        messages = []
        for user, other, similarity, exact in rows:
            for member in self._asking_about[user]:
                if member.published == self._max_pairs:
                    member.truncated = True
                else:
                    member.published += 1
                    messages.append(PairMessage(member.query_id, user, other, similarity, exact))
        return messages

    def dones(self) -> list[DoneMessage]:
        return _for_each(self._members, *super().dones())


class RecommendRun(QueryRun):
    """A member whose rows are all out is complete, whatever becomes of the rest."""

    def __init__(self, entry: QueryEntry, config: SketchConfig, shards: int, room: int) -> None:
        super().__init__(entry, config, shards, room)
        assert isinstance(self.query, RecommendBatch)
        self._members, self._askers = entry.members or [], self.query.askers

    @property
    def type_name(self) -> str:
        return str(RecommendQuery.__struct_config__.tag)

    def messages(self, rows: Sequence[Any]) -> list[RecommendationMessage]:
        messages = []
        for place, offer in rows:
            member = self._members[place]
            if offer:
                member.published += 1
                messages.append(RecommendationMessage(member.query_id, member.user, *offer))
            else:
                self.entry.finished = [*(self.entry.finished or ()), place]
        return messages

    def dones(self) -> list[DoneMessage]:
        dones = _for_each(self._members, *super().dones())
        unknown = set(self._run.outcome.unknown_items)
        for done, (_, question) in zip(dones, self._askers, strict=True):
            done.unknown_items = [item for item in question.named_items if item in unknown]
        for done in map(dones.__getitem__, self.entry.finished or ()):
            done.status, done.error, done.error_kind = "complete", None, None
        return dones


def new_run(entry: QueryEntry, config: SketchConfig, shards: int, room: int) -> QueryRun:
    kinds: dict[type, type[QueryRun]] = {NeighborsBatch: BatchRun, RecommendBatch: RecommendRun}
    return kinds.get(type(stored_query(entry.query)), QueryRun)(entry, config, shards, room)


def _for_each(members: list[BatchMember], of_all: DoneMessage) -> list[DoneMessage]:
    unknown = set(of_all.unknown_users)
    return [
        msgspec.structs.replace(
            of_all,
            query_id=member.query_id,
            status="truncated" if member.truncated and not of_all.error else of_all.status,
            pairs=member.published,
            unknown_users=[member.user] if member.user in unknown else [],
        )
        for member in members
    ]
