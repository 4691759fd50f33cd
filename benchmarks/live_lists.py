"""Live lists through Kafka: how soon an event reaches them, as the rate of events rises."""

import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from confluent_kafka import OFFSET_END, TopicPartition

from benchmarks import data
from benchmarks.loaded_app import LoadedApp, cpu_seconds, loaded_app
from benchmarks.measure import Results, resident_bytes
from dynsim.local.broker import Broker
from tests.support.app import App
from tests.support.kafka import wait_until

_RATES, _SECONDS = (500, 5000, 50_000, 150_000, 400_000), 30
_TICKS_A_SECOND, _TICKS_A_PROBE = 100, 20
_AWAY = 100_000  # rows are removed, and come back this many rows later


class _Subscriber(threading.Thread):
    """A probe is a new user with a real one's items. It is through once each lists the other."""

    def __init__(self, app: App) -> None:
        super().__init__(daemon=True)
        topic = app.topic("neighbors")
        self._consumer = app.cluster.consumer(topic)
        self._consumer.assign(
            [TopicPartition(topic, n, OFFSET_END) for n in app.cluster.end_offsets(topic)]
        )
        self.awaited: dict[bytes, tuple[bytes, float]] = {}  # by key: a name to see, and since when
        self.delays: dict[float, float] = {}
        self.lists = self.bytes = 0
        self.is_stopped = False

    def expect(self, probe: str, model: str) -> None:
        now = time.perf_counter()
        for user, other in ((probe, model), (model, probe)):
            self.awaited[user.encode()] = f'"{other}"'.encode(), now

    def run(self) -> None:
        while not self.is_stopped:
            for message in self._consumer.consume(10_000, 0.01):
                if not message.error():
                    self._note(message.key(), message.value() or b"")
        self._consumer.close()

    def _note(self, key: bytes, value: bytes) -> None:
        self.lists, self.bytes = self.lists + 1, self.bytes + len(key) + len(value)
        if (awaited := self.awaited.get(key)) and awaited[0] in value:
            self.delays[awaited[1]] = time.perf_counter() - awaited[1]
            del self.awaited[key]


def _churn(events: data.Stream) -> Iterator[tuple[bytes, bytes]]:
    """Keys and values. Each event changes a profile, and busy users get the most."""
    order = np.random.default_rng(0).permutation(len(events.users))
    rows = list(zip(events.users[order].tolist(), events.items[order].tolist(), strict=True))
    for user, item in rows[-_AWAY:]:
        yield b"%d" % user, b'{"user":%d,"item":%d,"op":-1}' % (user, item)
    while True:
        for at in range(len(rows)):
            for op, (user, item) in ((-1, rows[at]), (1, rows[at - _AWAY])):
                yield b"%d" % user, b'{"user":%d,"item":%d,"op":%d}' % (user, item, op)


class _Load:
    def __init__(self, app: App, events: data.Stream) -> None:
        self._app, self._churn, self._matrix = app, _churn(events), events.matrix()
        sizes = np.diff(self._matrix.indptr)
        self._models = iter(np.random.default_rng(1).permutation(np.flatnonzero(sizes >= 20)))

    def send(self, count: int) -> None:
        produce, topic = self._app.producer.produce, self._app.topic("events")
        for _, (key, value) in zip(range(count), self._churn, strict=False):
            while True:
                try:
                    produce(topic, value, key)
                    break
                except BufferError:
                    self._app.producer.poll(0.005)
        self._app.producer.poll(0)

    def run(self, rate: int, subscriber: _Subscriber) -> float:
        """Returns the rate that it reached."""
        started = time.perf_counter()
        for tick in range(_SECONDS * _TICKS_A_SECOND):
            time.sleep(max(started + tick / _TICKS_A_SECOND - time.perf_counter(), 0))
            self.send(rate // _TICKS_A_SECOND)
            if tick % _TICKS_A_PROBE == 0:
                probe, model = f"probe-{(user := next(self._models))}", str(user)
                rows = [{"user": probe, "item": i} for i in self._matrix[[user]].indices.tolist()]
                subscriber.expect(probe, model)
                self._app.produce(rows, probe)
        return rate * _SECONDS / (time.perf_counter() - started)


def _at_rate(results: Results, loaded: LoadedApp, load: _Load, rate: int) -> None:
    subscriber, waits = _Subscriber(loaded.app), []
    subscriber.start()

    def ask_now_and_then() -> None:
        for user in range(_SECONDS // 3):
            time.sleep(2)
            waits.append(loaded.seconds_for("neighbors", user=user))

    asking = threading.Thread(target=ask_now_and_then)
    cpu, started = sum(map(cpu_seconds, loaded.workers)), time.perf_counter()
    asking.start()
    reached = load.run(rate, subscriber)
    cores = (sum(map(cpu_seconds, loaded.workers)) - cpu) / (time.perf_counter() - started)
    wait_until(lambda: not subscriber.awaited, "the last probes", 300)
    asking.join()
    loaded.settle()
    subscriber.is_stopped = True
    subscriber.join()
    delays = [delay for _, delay in sorted(subscriber.delays.items())]
    half, most = np.percentile(delays, [50, 95]).tolist()
    row = {
        "Events a second": round(reached),
        "Median, s": half,
        "95%, s": most,
        "Median of the last third, s": float(np.median(delays[-len(delays) // 3 :])),
        "Lists an event": subscriber.lists / (rate * _SECONDS),
        "Bytes an event": round(subscriber.bytes / (rate * _SECONDS)),
        "`neighbors`, s": float(np.median(waits)),
        "Cores": cores,
        "Peak MB": max(resident_bytes(w.process.pid, "VmHWM") for w in loaded.workers) >> 20,
    }
    results.row("live lists", row)
    if rate == _RATES[0]:
        what = f"Seconds for 95% of events to reach their lists, at {rate} a second"
        results.target(what, most, most=2)


def _measure(results: Results, broker: Broker, events: data.Stream) -> None:
    with loaded_app(broker, events) as loaded:
        loaded.grow_to(2)
        load = _Load(loaded.app, events)
        load.send(_AWAY)
        loaded.settle()
        before = [resident_bytes(worker.process.pid) for worker in loaded.workers]
        seconds = loaded.seconds_for("watch", top_k=10)
        loaded.settle()
        after = [resident_bytes(worker.process.pid) for worker in loaded.workers]
        growth = int(max(np.subtract(after, before))) >> 20
        results.row("live start", {"Seconds to the done": seconds, "MB more in a worker": growth})
        for rate in _RATES:
            _at_rate(results, loaded, load, rate)


def run(results: Results, folder: Path | None) -> None:
    for title, _, path in data.real_files(folder):
        if title == "Gowalla":
            with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
                _measure(results, broker, data.read_real(path))
                broker.kill()
