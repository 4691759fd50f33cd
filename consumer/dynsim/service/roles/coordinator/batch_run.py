"""Runs a batch of `neighbors` queries, and deals its rows out to them. It does no I/O."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.queries import NeighborsQuery
from dynsim.core.queries.neighbors_batch import NeighborsBatch
from dynsim.formats.answers import DoneMessage, PairMessage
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
        (of_all,) = super().dones()
        unknown = set(of_all.unknown_users)
        return [
            msgspec.structs.replace(
                of_all,
                query_id=member.query_id,
                status="truncated" if member.truncated and not of_all.error else of_all.status,
                pairs=member.published,
                unknown_users=[member.user] if member.user in unknown else [],
            )
            for member in self._members
        ]
