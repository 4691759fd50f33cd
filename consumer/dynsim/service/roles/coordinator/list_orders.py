"""The coordinator's orders to the watchers, of which the journal holds the latest."""

from collections.abc import Container

from dynsim.errors import DynsimError
from dynsim.kafka.errors import Interrupted, Unsupported
from dynsim.service.roles.coordinator.dispatch import Dispatch
from dynsim.service.roles.coordinator.query_run import QueryRun
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.journal import (
    COORDINATOR_KEY,
    WATCH_KEY,
    CoordinatorEntry,
    Journal,
    WatchEntry,
)
from dynsim.service.state.lists_topic import ListsTopic


class ListOrders:
    def __init__(self, loop: Loop, journal: Journal) -> None:
        self._loop, self._journal = loop, journal
        self._lists = ListsTopic(loop.context.settings.app, loop.context.admin)

    def give(self, run: QueryRun, out: Dispatch, *, to_fill: bool) -> None:
        """If the topic is missing or unsafe, the query fails, and any lists stay as they are."""
        last = self._journal.get(WATCH_KEY, WatchEntry)
        try:
            topic = self._lists.open(last, to_fill=to_fill)
        except (Interrupted, Unsupported):
            raise
        except DynsimError as refusal:
            run.fail(str(refusal), "service")
        else:
            if topic and last and topic.id == last.topic_id:
                topic = topic._replace(partition_count=last.partition_count)
            out.order_lists(run, self._journal.record(WATCH_KEY, run.take_order(topic)))

    def withdraw(self, failed: Container[int], counter: CoordinatorEntry, out: Dispatch) -> None:
        """Stops the watch if it is among these queries, so that no watcher goes on trying it."""
        self._journal.catch_up(self._loop.check)
        order = self._journal.get(WATCH_KEY, WatchEntry)
        if order and order.search and order.query in failed:
            # A number of its own makes it news to the shards that did answer.
            order.query, order.search = counter.next_query, None
            counter.next_query += 1
            out.records.append(self._journal.record(WATCH_KEY, order))
            out.records.append(self._journal.record(COORDINATOR_KEY, counter))
