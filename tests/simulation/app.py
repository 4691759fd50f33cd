"""The real roles of two workers, taking turns in one thread. A seed decides all that happens."""

import contextlib
import json
import random
import threading
from collections import defaultdict
from pathlib import Path

from dynsim.core.input.times import Clock
from dynsim.formats.item_messages import encode_description
from dynsim.kafka.errors import Interrupted
from dynsim.service.replica import Replica
from dynsim.service.runtime.loop import Context, Loop
from dynsim.service.runtime.metrics import Metrics
from dynsim.service.settings import App, BatchSizes, QuerySettings, WorkerSettings
from dynsim.service.state.erasure import ErasedEvents
from dynsim.service.state.manifest import Manifest
from dynsim.service.topics import Topics
from dynsim.service.worker import roles_of
from tests.simulation.kafka import MemoryKafka
from tests.support.app import checked_answer, table_of

SHARDS, TOPICS = 3, Topics.of("app")
_SMALL_BATCHES = BatchSizes(
    router_messages=12,
    router_transaction_bytes=1,
    owner_records=2,
    owner_transaction_bytes=1500,
    owner_record_bytes=200,
    join_pairs=4,
    answer_rows=8,
    list_bytes=600,
)
_MOST_TURNS, _QUIET_TURNS = 20_000, 400


class Crash(Exception):
    pass


class TurnClock(Clock):
    """It moves only when it is told to."""

    def __init__(self):
        self._milliseconds = 1_700_000_000_000

    def now(self):
        return self._milliseconds

    def monotonic(self):
        return self._milliseconds / 1000

    def sleep(self, seconds):
        self._milliseconds += round(1000 * seconds)


class MemoryStore:
    """A state directory."""

    def __init__(self, clock):
        self._entries, self._offsets = defaultdict(dict), {}
        self.opened_at = self.scrubbed_at = clock.monotonic()

    def offset(self, shard):
        return self._offsets.get(shard, 0)

    def read(self, shard):
        yield [(key, value) for key, value in sorted(self._entries[shard].items()) if value]

    def write(self, shard, entries, offset):
        self._entries[shard].update(entries)
        self._offsets[shard] = offset or self.offset(shard)

    def drop(self, shard):
        self._entries[shard], self._offsets[shard] = {}, 0


class _Worker:
    def __init__(self, name, context, store):
        self.name, self.store, self.loops, self.roles = name, store, {}, {}
        self.running = contextlib.ExitStack()
        for role, topics, make in roles_of(TOPICS, store):
            self.loops[role] = Loop(role, topics, name, context)
            self.roles[role] = self.running.enter_context(self.loops[role].running(make))

    def member(self, role):
        return self.loops[role].membership._consumer


class SimulatedApp:
    """The worker that commits transaction number `crash_after`, from 1, dies at once."""

    def __init__(self, seed, sketch, crash_after=None, block_bytes=1600):
        self._rng, self.clock = random.Random(seed), TurnClock()
        public = [
            s._replace(partition_count=2)
            for s in (*TOPICS.public_specs(), TOPICS.neighbors_spec(), TOPICS.items_spec())
        ]
        specs = public + TOPICS.internal_specs(SHARDS)
        self.kafka = MemoryKafka(specs, self._rng, self.clock)
        self.kafka.after_commit = lambda: self._crash_if(crash_after)
        self._context = self._make_context(sketch, [spec.name for spec in specs], block_bytes)
        self._workers = [_Worker(name, self._context, MemoryStore(self.clock)) for name in "ab"]
        self._holders, self._asked, self.crashes = {}, [], 0
        for role, (topic,), _ in roles_of(TOPICS, None):
            for partition in self.kafka.existing_topic(topic).partitions:
                self._assign(role, partition)

    def on_interruption(self, error):
        """A test that expects a role to be held up replaces this."""
        raise error

    def close(self):
        """The garbage collector must not do it, as closing a reader starts a thread."""
        for worker in self._workers:
            worker.running.close()

    def _make_context(self, sketch, topics, block_bytes):
        settings = WorkerSettings(
            App(self.kafka, TOPICS),
            Path(),
            sketch,
            queries=QuerySettings(block_bytes=block_bytes),
            checkpoint_interval_ms=200,
            batches=_SMALL_BATCHES,
        )
        ids = {name: topic.id for name, topic in self.kafka.topics(topics).items()}
        manifest = Manifest(incarnation="first", sketch=sketch, shards=SHARDS, topic_ids=ids)
        shared = (self.kafka, Metrics(), threading.Event(), lambda step: None, self.clock)
        return Context(settings, manifest, ErasedEvents([]), *shared)

    def send(self, events):
        by_user = defaultdict(list)
        for event in events:
            by_user[str(event[0])].append(
                dict(zip(("user", "item", "op", "ts"), event, strict=False))
            )
        for user, each in by_user.items():
            for at in range(0, len(each), 40):
                self.kafka.append(
                    TOPICS.events[0], json.dumps(each[at : at + 40]).encode(), user.encode()
                )

    def describe(self, rows):
        for key, value in map(encode_description, rows):
            self.kafka.append(TOPICS.items, value, key)

    def ask(self, query):
        return self.ask_at_once([query])[0]

    def ask_at_once(self, queries):
        for query in queries:
            self._asked.append(query_id := f"q{len(self._asked)}")
            self.kafka.append(TOPICS.queries, json.dumps(query | {"id": query_id}).encode())
        awaited = {query_id.encode() for query_id in self._asked[-len(queries) :]}
        partition = self.kafka.existing_topic(TOPICS.pairs).partitions[0]
        for _ in range(_MOST_TURNS):
            self._turn()
            if awaited <= {message.key() for message in self.kafka.fetch(partition, 0)}:
                return self.answers()[-len(queries) :]
        raise AssertionError(f"no answer to {queries}")

    def answers(self):
        """All so far, each checked for one done after its rows."""
        received = defaultdict(list)
        for partition in self.kafka.existing_topic(TOPICS.pairs).partitions:
            for message in self.kafka.fetch(partition, 0):
                answer = json.loads(message.value())
                received[answer["query_id"]].append((partition.number, answer))
        return [checked_answer(received[query_id]) for query_id in self._asked]

    def list_records(self):
        partitions = self.kafka.existing_topic(TOPICS.neighbors).partitions
        return [message for each in partitions for message in self.kafka.fetch(each, 0)]

    def lists(self):
        return table_of(self.list_records())

    def take_turns(self, count):
        for _ in range(count):
            self._turn()

    def run_until_quiet(self):
        """Until nothing has been written for some seconds, whatever rebalances came in them."""
        for _ in range(_MOST_TURNS // _QUIET_TURNS):
            written = len(self.kafka.transactions)
            self.take_turns(_QUIET_TURNS)
            if len(self.kafka.transactions) == written:
                return
        raise AssertionError("the app goes on writing")

    def replica(self, connection, **options):
        shared = {"admin": self.kafka, "manifest": self._context.manifest, "clock": self.clock}
        return Replica(App(connection, TOPICS), **shared, **options)

    def restart(self):
        for worker in list(self._workers):
            self._replace(worker)

    def _turn(self):
        self.clock.sleep(self._rng.random() / 100)
        worker = self._rng.choice(self._workers)
        role = self._rng.choice(list(worker.roles))
        try:
            worker.loops[role].turn(worker.roles[role])
        except Crash:
            self._replace(worker)
        except Interrupted as error:
            self.on_interruption(error)
            self._replace(worker)
        if self._rng.random() < 0.01:
            role, partition = self._rng.choice(list(self._holders))
            self._holders[role, partition].member(role).revoke(partition)
            self._assign(role, partition)

    def _crash_if(self, number):
        if len(self.kafka.transactions) == number:
            raise Crash

    def _replace(self, dead):
        self.crashes += 1
        dead.running.close()
        store = self._rng.choice([dead.store, MemoryStore(self.clock)])  # it may lose its disk
        self._workers[self._workers.index(dead)] = _Worker(dead.name, self._context, store)
        for (role, partition), holder in list(self._holders.items()):
            if holder is dead:
                self._assign(role, partition)

    def _assign(self, role, partition):
        holder = self._holders[role, partition] = self._rng.choice(self._workers)
        holder.member(role).assign(partition)
