"""Kafka ingest by one worker, beside a bare consumer and Quix Streams.

The messages are written first, behind an open transaction. The clock starts when that commits,
with the reader already running.
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from benchmarks import data
from benchmarks.measure import WORK, Results
from dynsim.local import processes
from dynsim.local.broker import Broker
from tests.support.app import App
from tests.support.kafka import wait_until

EVENTS, PARTITIONS = 5_000_000, 12
_SECONDS_TO_SETTLE = 1  # for the broker, after all those writes

Message = tuple[str, str]


def one_event_each(events: data.Stream, prefixes: tuple[str, str] = ("u", "i")) -> list[Message]:
    pairs = zip(events.users[:EVENTS].tolist(), events.items[:EVENTS].tolist(), strict=True)
    u, i = prefixes
    template = f'{{{{"user":"{u}{{}}","item":"{i}{{}}","op":"add"}}}}'
    return [(f"{u}{user}", template.format(user, item)) for user, item in pairs]


def in_lists(messages: list[Message]) -> list[Message]:
    parts = (messages[start : start + 1000] for start in range(0, len(messages), 1000))
    return [(part[0][0], f"[{','.join(value for _, value in part)}]") for part in parts]


def write(app: App, messages: list[Message]) -> None:
    producer, topic = (
        app.cluster.producer(**{"linger.ms": 50, "queue.buffering.max.messages": 0}),
        app.topic("events"),
    )
    for key, value in messages:
        producer.produce(topic, value, key)
    producer.flush()


def hold_back(app: App, messages: list[Message]) -> Callable[[], float]:
    """Returns a function that lets the messages through, and says when it did."""
    gate = app.cluster.producer(**{"transactional.id": app.id, "transaction.timeout.ms": 600_000})
    gate.begin_transaction()
    for partition in range(PARTITIONS):
        gate.produce(
            app.topic("events"), '{"user":"gate","item":"gate","op":"remove"}', "gate", partition
        )
    gate.flush()
    write(app, messages)

    def release() -> float:
        gate.commit_transaction()
        return time.perf_counter()

    return release


@contextlib.contextmanager
def default_app(broker: Broker, *flags: str, shards: int = 12) -> Iterator[App]:
    with tempfile.TemporaryDirectory() as scratch:
        app = App(
            broker.address,
            Path(scratch) / "app",
            *flags,
            shards=shards,
            partitions=PARTITIONS,
            timeouts=[],
        )
        try:
            yield app
        finally:
            app.close()


def _peer(python: Path, script: str, app: App, messages: list[Message]) -> float:
    """Each has a process of its own, as this one's heap would slow it."""
    write(app, messages[:1])
    release, log = hold_back(app, messages), app.directory / "peer.log"
    arguments = [app.where[1], app.id, str(app.directory), str(len(messages) + PARTITIONS + 1)]
    process = processes.spawn([str(python), str(Path(__file__).with_name(script)), *arguments], log)
    try:
        wait_until(lambda: "ready\n" in log.read_text(), f"{script} to start")
        time.sleep(_SECONDS_TO_SETTLE)
        started = release()
        wait_until(lambda: "done\n" in log.read_text(), f"{script} to finish", 1800)
        return time.perf_counter() - started
    finally:
        process.kill()


def bare_loop_seconds(app: App, messages: list[Message]) -> float:
    return _peer(Path(sys.executable), "bare_loop.py", app, messages)


def worker_seconds(app: App, messages: list[Message]) -> float:
    release = hold_back(app, messages)
    app.start().ready()
    query = app.submit("users")
    time.sleep(_SECONDS_TO_SETTLE)
    started = release()
    users = app.answer(query).done["users"]
    seconds = time.perf_counter() - started
    assert users > 0
    assert app.workers[0].metric("dynsim_events_total", outcome="rejected") == 0
    return seconds


def _quix(app: App, messages: list[Message]) -> float:
    python = WORK / "quix/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", python.parents[1]], check=True)
    subprocess.run(
        [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "quixstreams"],
        check=True,
    )
    return _peer(python, "quix_app.py", app, messages)


def run(results: Results, _: Path | None) -> None:
    single = one_event_each(data.small_users(102_000))
    readers = {
        "A bare loop": (bare_loop_seconds, single),
        "dynsim": (worker_seconds, single),
        "dynsim, lists of 1,000": (worker_seconds, in_lists(single)),
        "Quix Streams": (_quix, single),
    }
    *quick, slow = readers
    seconds: dict[str, list[float]] = {name: [] for name in readers}
    with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
        for name in (*quick, *quick, slow, *quick, *quick, slow, *quick):
            reader, messages = readers[name]
            with default_app(broker) as app:
                seconds[name].append(reader(app, messages))
        broker.kill()
    rates = {name: len(single) / median(each) for name, each in seconds.items()}
    for name, rate in rates.items():
        row = {"Reader": name, "Events": len(single), "Million events a second": rate / 1e6}
        results.row("ingest", row)
    results.target(
        "Kafka ingest, over a bare loop's", rates["dynsim"] / rates["A bare loop"], least=0.5
    )
    results.target(
        "Kafka ingest, over Quix Streams'", rates["dynsim"] / rates["Quix Streams"], least=15
    )
    results.target(
        "Kafka ingest, lists over single events",
        rates["dynsim, lists of 1,000"] / rates["dynsim"],
        least=2,
    )
