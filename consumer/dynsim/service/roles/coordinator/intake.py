"""The coordinator's reading of the queries topic: it refuses, batches or admits each query."""

import logging
from collections.abc import Mapping
from typing import Any

from dynsim.core.queries import Query, RecommendQuery
from dynsim.core.queries.neighbors_batch import NeighborsBatch
from dynsim.core.queries.recommend_batch import RecommendBatch
from dynsim.errors import InputError
from dynsim.formats.query_messages import read_query
from dynsim.kafka.records import Message, Partition, offset_of, partition_of
from dynsim.service.roles.coordinator.admission import (
    Admitted,
    in_batches,
    in_format_2,
    rankings_in_batches,
)
from dynsim.service.roles.coordinator.dispatch import Dispatch
from dynsim.service.runtime.loop import Context
from dynsim.service.runtime.upgrade import UnfinishedUpgrade, Upgrade

log = logging.getLogger(__name__)

_ARRIVALS_AT_A_TIME = 1000
_MS_BETWEEN_TOPIC_CHECKS = 5000


class Intake:
    def __init__(self, context: Context, upgrade: Upgrade) -> None:
        self._context, self._upgrade = context, upgrade
        self._queries = context.settings.app.reader(wait_ms=600)
        self._recorded: Mapping[str, int] = {}
        self._topic_checked_at = 0
        self._has_warned = self._is_described = False

    @property
    def positions(self) -> dict[Partition, int]:
        return self._queries.positions

    def start(self, recorded: Mapping[str, int]) -> None:
        """It goes on from these offsets, by partition id."""
        self._recorded = recorded
        self._follow_topic()

    def stop(self) -> None:
        for partition in list(self.positions):
            self._queries.stop(partition)

    def close(self) -> None:
        self._queries.close()

    def read(self, wait: float) -> list[Message]:
        if self._context.clock.now() - self._topic_checked_at > _MS_BETWEEN_TOPIC_CHECKS:
            self._follow_topic()
        return self._queries.read(_ARRIVALS_AT_A_TIME, wait)

    def admit(
        self, messages: list[Message], queued: int, out: Dispatch, *, is_described: bool
    ) -> list[Admitted]:
        """`queued` queries are open already. `is_described` says that items may be described."""
        self._is_described = is_described
        queries = self._accept(messages, queued, out)
        if self._upgrade.has_reached(RecommendBatch.FORMAT):
            queries = list(rankings_in_batches(queries, is_described=is_described))
        else:
            queries = list(map(in_format_2, queries))
        batched = list(in_batches(queries))
        is_shorter = len(batched) < len(queries)
        if is_shorter and self._upgrade.may_write(NeighborsBatch.FORMAT, out.records):
            return batched
        return queries

    def _follow_topic(self) -> None:
        context, manifest = self._context, self._context.manifest
        self._topic_checked_at = context.clock.now()
        (topic,) = context.unchanged_topics([context.settings.app.topics.queries])
        new = [partition for partition in topic.partitions if partition not in self.positions]
        for partition, earliest in context.admin.start_offsets(new).items():
            recorded = self._recorded.get(manifest.partition_id(partition))
            self._queries.start(partition, manifest.resume_at(partition, recorded, earliest))

    def _accept(self, messages: list[Message], queued: int, out: Dispatch) -> list[Admitted]:
        """It stops at a query whose entry some worker may not be able to read, to ask again."""
        accepted: list[Admitted] = []
        limit = self._context.settings.queries.max_queued
        for at, message in enumerate(messages):
            query_id, query = read_query(
                message.value(),
                f"{partition_of(message)}@{offset_of(message)}",
                self._context.settings.sketch,
            )
            try:
                if isinstance(query, InputError):
                    out.refuse(query_id, str(query), "query")
                elif (count := queued + len(accepted)) >= limit:
                    error = f"{count:,} queries are queued, the most allowed; ask again later"
                    out.refuse(query_id, error, "service")
                elif self._knows_how_to_store(query, out):
                    accepted.append(Admitted(query_id, query))
                else:
                    self._read_again(messages[at:])
                    break
            except UnfinishedUpgrade as refusal:
                out.refuse(query_id, str(refusal), "service")
        return accepted

    def _knows_how_to_store(self, query: Query[Any], out: Dispatch) -> bool:
        """A `recommend` can do with format 2, but only once it is sure that it must."""
        if not isinstance(query, RecommendQuery):
            return self._upgrade.reach(query.format, out.records)
        if not self._upgrade.reach(
            RecommendBatch.FORMAT if self._is_described else query.format, out.records
        ):
            return False
        may_batch = self._upgrade.may_write(RecommendBatch.FORMAT, out.records)
        if may_batch is False and not query.model and not self._has_warned:
            self._has_warned = True
            log.warning("until every worker runs this release, recommend uses the votes model")
        return may_batch is not None

    def _read_again(self, messages: list[Message]) -> None:
        firsts = {partition_of(message): offset_of(message) for message in reversed(messages)}
        for partition, offset in firsts.items():
            self._queries.start(partition, offset)
