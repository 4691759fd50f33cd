"""An app that holds many users, and the cost of its queries."""

import contextlib
import json
import time
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import TopicPartition

from benchmarks import data
from benchmarks.ingest import default_app
from benchmarks.measure import resident_bytes, timed
from dynsim.core.config import SketchConfig
from dynsim.core.events import EventBatch
from dynsim.local.broker import Broker
from dynsim.service.roles.router.router import UpdateBatches
from tests.support.app import App, Worker
from tests.support.kafka import wait_until

SHARDS = 12
_RESTING_SHARE = 0.12  # of a core; about twice what an idle worker uses


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    rows: int
    bytes_read: float  # of snapshots, by the worker that read the most
    growth: int  # of the first worker's memory, while a large answer was being published


def cpu_seconds(worker: Worker) -> float:
    """Of all its threads, also those that have ended."""
    return time.clock_gettime(~worker.process.pid << 3 | 2)


class LoadedApp:
    """Of a large answer it reads only the last message, which leaves the cores to the workers."""

    def __init__(self, app: App, environment: dict[str, str] | None = None) -> None:
        self.app, self._environment = app, environment
        self.workers: list[Worker] = []
        self._answers = app.cluster.consumer(app.topic("pairs"), wait_ms=400)

    def grow_to(self, count: int) -> None:
        while len(self.workers) < count:
            self.workers.append(
                self.app.start(name=f"w{len(self.workers)}", environment=self._environment)
            )
        self.settle()

    def settle(self) -> None:
        """Waits until the shards are spread, and the workers are at rest."""
        share = SHARDS // len(self.workers)
        wait_until(lambda: all(w.shard_count() == share for w in self.workers), "the shards", 300)
        self.ask("users")
        wait_until(self._is_at_rest, "the workers to rest", 300)

    def load(self, events: data.Stream, config: SketchConfig) -> None:
        """Writes as a router would, in order of user. Ingest is measured elsewhere."""
        order = np.argsort(events.users, kind="stable")
        for start in range(0, len(order), data.BATCH):
            part = order[start : start + data.BATCH]
            updates = UpdateBatches(self.app.topic("updates"), config, SHARDS)
            updates.add(EventBatch(events.users[part], events.items[part], events.ops[part]))
            for topic, shard, _, value, _ in updates.records():
                self.app.producer.produce(topic, value, partition=shard)
            self.app.flush()
        self.ask("users")
        wait_until(lambda: not self._unsaved_for(), "a checkpoint", 300)
        self.settle()

    def touch_every_shard(self) -> None:
        """So that the next query cannot use the last one's snapshot."""
        self.app.send([(f"passer{n}", 1, op) for n in range(100) for op in (1, -1)])
        self.ask("users")

    def ask(self, kind: str, **fields: Any) -> dict[str, Any]:
        return self.dones([self.app.submit(kind, **fields)])[0]

    def dones(self, query_ids: Collection[str]) -> list[dict[str, Any]]:
        awaited, found, deadline = {each.encode() for each in query_ids}, [], time.monotonic() + 600
        while len(found) < len(awaited):
            assert time.monotonic() < deadline, self.app.logs()
            message = self._answers.poll(1)
            if message is not None and message.partition() == 0 and message.key() in awaited:
                found.append(json.loads(message.value()))
                assert found[-1]["status"] == "complete", found[-1]
        return found

    def seconds_for(self, kind: str, **fields: Any) -> float:
        return timed(partial(self.ask, kind, **fields))[0]

    def cost(self, kind: str, **fields: Any) -> Cost:
        self.touch_every_shard()
        read, cpu, started = self._bytes_read(), self._cpu(), time.perf_counter()
        query_id, resident = self.app.submit(kind, **fields), []
        if kind == "all-neighbors":
            resident = self._skip_its_rows(query_id)
        (done,) = self.dones([query_id])
        seconds, cpu = time.perf_counter() - started, self._cpu() - cpu
        most_read = max(np.subtract(self._bytes_read(), read))
        growth = max(resident) - resident[0] if resident else 0
        return Cost(seconds, cpu, done["pairs"], most_read, growth)

    def _skip_its_rows(self, query_id: str) -> list[int]:
        """Returns the first worker's memory, from when 100,000 rows are out until the last."""
        topic, resident = self.app.topic("pairs"), []
        ends = partial(self.app.cluster.end_offsets, topic)
        self._answers.unassign()
        before = sum(ends().values())
        while not any(query_id in worker.log for worker in self.workers):
            assert all(worker.process.poll() is None for worker in self.workers), self.app.logs()
            time.sleep(0.1)
            if resident or sum(ends().values()) > before + 100_000:
                resident.append(resident_bytes(self.workers[0].process.pid))
        self._answers.assign([TopicPartition(topic, 0, ends()[0] - 2)])
        return resident

    def _cpu(self) -> float:
        return sum(map(cpu_seconds, self.workers))

    def _is_at_rest(self) -> bool:
        before = self._cpu()
        time.sleep(2)
        return (self._cpu() - before) / 2 < _RESTING_SHARE * len(self.workers)

    def _bytes_read(self) -> list[float]:
        return [worker.metric("dynsim_snapshot_read_bytes_total") for worker in self.workers]

    def _unsaved_for(self) -> float:
        time.sleep(2.5)  # for the gauges
        return sum(worker.metric("dynsim_checkpoint_age_seconds") for worker in self.workers)


@contextlib.contextmanager
def loaded_app(
    broker: Broker,
    events: data.Stream,
    *flags: str,
    keep_items: bool = False,
    environment: dict[str, str] | None = None,
) -> Iterator[LoadedApp]:
    flags += ("--keep-items",) * keep_items
    with default_app(broker, "--threads", "1", *flags, shards=SHARDS) as app:
        loaded = LoadedApp(app, environment)
        loaded.grow_to(1)
        loaded.load(events, SketchConfig.from_options(keep_items=keep_items))
        yield loaded
