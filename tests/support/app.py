"""One app under test: real worker processes, a producer, and a subscriber."""

import contextlib
import importlib.util
import json
import os
import re
import resource
import signal
import sys
import time
import urllib.error
import urllib.request
import uuid
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import msgpack
import pytest
from prometheus_client.parser import text_string_to_metric_families

from dynsim.local import processes
from tests.support.forked import Forked
from tests.support.kafka import Cluster, wait_until

needs_rocksdb = pytest.mark.skipif(
    not importlib.util.find_spec("rocksdict"), reason="ROCKSDB WAS NOT TESTED: it is not installed"
)
FAULTY_WORKER = Path(__file__).with_name("faulty_worker.py")
_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def short_timeouts(session=None):
    session = session or int(os.environ.get("TEST_SESSION_MS", 6000))
    timeouts = {"session.timeout.ms": session, "heartbeat.interval.ms": 300}
    timeouts["transaction.timeout.ms"] = session + 2000
    return [f"-X{name}={value}" for name, value in timeouts.items()]


class Worker:
    def __init__(self, command, state_dir, log, environment=None, *, forked=False):
        self.state_dir, self.log_path = state_dir, log
        if forked and not environment:
            self.process = Forked(command, log)
        else:
            self.process = processes.spawn(command, log, os.environ | (environment or {}))

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def port(self):
        found = wait_until(lambda: re.search(r"http://[\d.]+:(\d+)", self._alive_log()), "HTTP")
        return int(found[1])

    def get(self, path):
        try:
            with _direct.open(f"http://127.0.0.1:{self.port}{path}", timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        """The sum of the series that have these labels."""
        return sum(
            s.value for s in self.samples() if s.name == name and labels.items() <= s.labels.items()
        )

    def threads_and_sockets(self):
        process, sockets = Path(f"/proc/{self.process.pid}"), 0
        for descriptor in (process / "fd").iterdir():
            with contextlib.suppress(FileNotFoundError):
                sockets += descriptor.readlink().name.startswith("socket:")
        return len(list((process / "task").iterdir())), sockets

    def memory(self, field):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])

    def cap_memory(self, room):
        """Leaves it this many more bytes. None lifts the cap."""
        limit = resource.RLIM_INFINITY if room is None else self.memory("VmData") + room
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (limit, resource.RLIM_INFINITY))

    def shard_count(self):
        return self.metric("dynsim_restore_progress_ratio")

    def ready(self):
        wait_until(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def wait_for_log(self, text):
        wait_until(lambda: text in self._alive_log(), repr(text))

    def first_completed(self):
        """The id of the query that ended first, which does not depend on when a test looks."""
        return wait_until(lambda: re.search(r"query '(.*)': complete", self.log), "a query")[1]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def wait_killed(self):
        assert self.process.wait(150) == -signal.SIGKILL, self.log

    def wait_frozen(self):
        self.wait_for_log("fault: SIGSTOP")

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def refusal(self):
        """Waits for it to stop by itself, and returns why it did."""
        assert self.process.wait(60) == 1, self.log
        assert "Traceback" not in self.log
        return self.log.splitlines()[-1]

    def open_store(self):
        from rocksdict import Options, Rdict  # it is absent on some Pythons

        return Rdict(str(self.state_dir / "rocksdb"), Options(raw_mode=True))

    def stored_entries(self):
        with self.open_store() as store:
            return dict(store.items())

    def _alive_log(self):
        assert self.process.poll() is None, self.log
        return self.log


@dataclass
class Answer:
    messages: list
    done: dict

    @property
    def scores(self):
        found = {(m["user_a"], m["user_b"]): m["similarity"] for m in self.messages}
        assert len(found) == len(self.messages), "a pair came twice"
        return found


def decode(value):
    return json.loads(value) if value.startswith(b"{") else msgpack.unpackb(value)


class App:
    """`flags` go to every worker. The public topics exist from the start."""

    forks = False  # whether its workers start the quick way

    def __init__(
        self, address, directory, *flags, shards=3, partitions=3, timeouts=None, replicas=1
    ):
        self.id, self.directory = f"test-{uuid.uuid4().hex[:10]}", directory
        self.cluster = Cluster(address)
        self.where = ["--bootstrap-servers", address, "--app-id", self.id]
        self.flags = [
            "--shards",
            str(shards),
            *(short_timeouts() if timeouts is None else timeouts),
            *flags,
        ]
        self.workers, self._alive_at = [], 0
        directory.mkdir(parents=True)
        for name, count in (("events", partitions), ("queries", 1), ("pairs", 2)):
            in_sync = {"min.insync.replicas": str(replicas // 2 + 1)}
            self.cluster.create(self.topic(name), count, replicas, **in_sync)
        self.producer = self.cluster.producer()
        self._subscriber = self.cluster.consumer(self.topic("pairs"), wait_ms=400)
        self._received = defaultdict(list)

    def topic(self, name):
        return f"{self.id}.{name}"

    def start(self, *flags, name="a", fault=None, environment=None):
        """With a `fault` (see faulty_worker.py), even an empty one, it works in small steps."""
        launcher = ["-m", "dynsim"] if fault is None else [FAULTY_WORKER, fault]
        state_dir, log = self.directory / name, self.directory / f"{len(self.workers)}-{name}.log"
        options = [*self.where, "--state-dir", state_dir, "--http-port", 0, *self.flags, *flags]
        command = list(map(str, [sys.executable, *launcher, "run", *options]))
        self.workers.append(Worker(command, state_dir, log, environment, forked=self.forks))
        return self.workers[-1]

    def produce(self, value, key=None, topic="events", **options):
        data = value if value is None or isinstance(value, bytes) else json.dumps(value)
        self.producer.produce(self.topic(topic), data, key, **options)

    def flush(self):
        assert self.producer.flush(120) == 0

    def send(self, events, producer=None):
        """Sends (user, item, op[, time]) in order, keyed by user, in lists of up to 25."""
        producer = producer or self.producer
        for start in range(0, len(events), 1000):
            by_user = defaultdict(list)
            for event in events[start : start + 1000]:
                by_user[str(event[0])].append(
                    dict(zip(("user", "item", "op", "ts"), event, strict=False))
                )
            for user, each in by_user.items():
                for at in range(0, len(each), 25):
                    producer.produce(self.topic("events"), json.dumps(each[at : at + 25]), user)
        assert producer.flush(120) == 0

    def submit(self, type="pairs", **fields):
        query = {"id": uuid.uuid4().hex, "type": type, **fields}
        self.flush()
        self.produce(query, topic="queries")
        self.flush()
        return query["id"]

    def is_done(self, query_id):
        for message in self._subscriber.consume(100_000, 0.005):
            if not message.error():
                answer = decode(message.value())
                self._received[answer["query_id"]].append((message.partition(), answer))
        return sum(answer["type"] == "done" for _, answer in self._received[query_id]) >= 2

    def answer(self, query_id):
        def arrived():
            codes = [worker.process.poll() for worker in self.workers]
            if None in codes:
                self._alive_at = time.monotonic()
            assert time.monotonic() - self._alive_at < 5, "every worker has stopped"
            return self.is_done(query_id)

        wait_until(arrived, "the answer")
        return checked_answer(self._received[query_id])

    def ask(self, type="pairs", **fields):
        return self.answer(self.submit(type, **fields))

    def check_nothing_was_repeated(self):
        """After a further query, so that anything still on its way has arrived."""
        self.ask("users")
        for received in self._received.values():
            checked_answer(received)

    def users(self):
        return sorted(self.ask("users", count=200).done.get("picked_users", []))

    def list_records(self):
        return self.cluster.read_all(self.topic("neighbors"))

    def lists(self):
        return table_of(self.list_records())

    def wait_for_lists(self, expected):
        with contextlib.suppress(AssertionError):  # the comparison says more
            wait_until(lambda: self.lists() == expected, "the lists")
        assert self.lists() == expected

    def dead_letters(self):
        return self.cluster.read_all(self.topic("dead-letters"))

    def stored_users(self):
        """The users whose latest record in the changelog is not a tombstone."""
        latest = {m.key(): m.value() for m in self.cluster.read_all(self.topic("changelog"))}
        keys = [key for key, value in latest.items() if value and key != b"h"]
        return {key[1 if key.startswith(b"u") else 5 :].decode() for key in keys}

    def logs(self):
        return "\n".join(f"--- {worker.log_path.name}\n{worker.log}" for worker in self.workers)

    def close(self):
        for worker in self.workers:
            worker.kill()
        self._subscriber.close()
        topics = self.cluster.admin.list_topics(timeout=30).topics
        self.cluster.delete(*(name for name in topics if name.startswith(self.id)))


def table_of(records):
    """Each user's last list, as (user, similarity). No record may repeat the one before it."""
    lists = {}
    for record in records:
        user = record.key().decode()
        message = decode(record.value()) if record.value() else {"user": user, "neighbors": []}
        found = [(each["user"], each["similarity"]) for each in message["neighbors"]]
        assert message["user"] == user
        assert record.value() is None or found, "an empty list is not null"
        assert record.value() != lists.get(user, (None,))[0], f"{user}'s list had not changed"
        lists[user] = record.value(), found
    return {user: found for user, (_, found) in lists.items() if found}


def checked_answer(received):
    """Each partition ends with its one done, and they all count the pairs right."""
    dones = [(partition, answer) for partition, answer in received if answer["type"] == "done"]
    assert sorted(partition for partition, _ in dones) == [0, 1]
    assert dict(received) == dict(dones), "a pair came after its partition's done"
    messages = [answer for _, answer in received if answer["type"] != "done"]
    assert dones[0][1] == dones[1][1]
    assert dones[0][1]["pairs"] == len(messages)
    return Answer(messages, dones[0][1])
