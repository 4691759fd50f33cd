"""`dynsim serve` on Gowalla, under wrk: its waits, its rate, and how soon it follows an event."""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from benchmarks import data
from benchmarks.loaded_app import LoadedApp, loaded_app
from benchmarks.measure import Results, timed
from dynsim import SimilarityIndex
from dynsim.local.broker import Broker
from tests.support.app import App, Worker
from tests.support.server import Server

_TUNED_FACTORS, _FEW_FACTORS = 512, 64
_CALLERS, _PAUSING, _EVENTS_A_SECOND = 16, 64, 2000


class Load(NamedTuple):
    """The rate, and percentiles of the wait in milliseconds."""

    rate: float
    p50: float
    p90: float
    p99: float


def _wrk(server: Worker, users: int, callers: int, seconds: int = 3, pause_ms: float = 0) -> Load:
    script = Path(__file__).with_name("recommend.lua")
    command = f"wrk -t1 -c{callers} -d{seconds} -s {script} http://127.0.0.1:{server.port}"
    command += f" -- {users} {pause_ms}"
    *figures, errors = map(float, subprocess.check_output(command.split()).splitlines()[-1].split())
    assert not errors, f"{errors} requests failed"
    return Load(*figures)


def _library(index: SimilarityIndex, users: int, seed: int) -> Load:
    asked = np.random.default_rng(seed).integers(users, size=5000).tolist()
    waits = [1000 * timed(partial(index.recommend, user))[0] for user in asked]
    return Load(1000 / np.mean(waits), *np.percentile(waits, (50, 90, 99)))


@contextlib.contextmanager
def _events_flowing(app: App, events: data.Stream) -> Iterator[None]:
    """Each item is taken from its user, and a second later given back."""
    stop, rows = threading.Event(), np.random.default_rng(0).permutation(len(events.users))

    def flow() -> None:
        started = time.monotonic()
        for sent in itertools.count():
            second, place = divmod(sent, _EVENTS_A_SECOND)
            row = rows[second // 2 * _EVENTS_A_SECOND + place]
            event = {"user": (user := str(events.users[row])), "item": str(events.items[row])}
            app.produce(event | {"op": "add" if second % 2 else "remove"}, user)
            app.producer.poll(0)
            if sent % 10 == 0 and stop.wait(started + sent / _EVENTS_A_SECOND - time.monotonic()):
                return

    (thread := threading.Thread(target=flow)).start()
    yield
    stop.set()
    thread.join()


def _keep_on(cores: set[int], process: int) -> None:
    for thread in os.listdir(f"/proc/{process}/task"):
        with contextlib.suppress(ProcessLookupError):
            os.sched_setaffinity(int(thread), cores)


def _seconds_to_show(app: App, server: Server, number: int) -> float:
    time.sleep(np.random.default_rng(number).random() / 3)
    producer = app.cluster.producer()
    app.send([(user := f"probe {number}", 1, 1)], producer)
    started = time.perf_counter()
    while not server.ask("items", user=user)["rows"]:
        time.sleep(0.005)
    return time.perf_counter() - started


def _at_rest(
    results: Results, loaded: LoadedApp, servers: dict[str, Worker], events: data.Stream
) -> None:
    index, users = events.index(keep_items=True), len(np.unique(events.users))
    rounds = [
        [[_library(index, users, n)] * 2]
        + [[_wrk(each, users, callers) for callers in (1, _CALLERS)] for each in servers.values()]
        for n in range(5)
    ]
    medians = [[Load(*load) for load in pair] for pair in np.median(rounds, axis=0).tolist()]
    for name, (alone, crowded) in zip(["dynsim's library", *servers], medians, strict=True):
        results.row(
            "serving",
            {
                "What": name,
                "One caller's median, ms": alone.p50,
                "Most requests a second": crowded.rate,
            },
        )
    (library, _), (alone, crowded), (_, als), _ = medians
    kafka = 1000 * median(loaded.seconds_for("recommend", user=user) for user in range(15))
    results.target(
        "Milliseconds that HTTP adds to one recommend", alone.p50 - library.p50, most=0.5
    )
    results.target("One recommend through Kafka, over HTTP", kafka / alone.p50, least=100)
    results.target(
        "Requests a second, over the library's rate", crowded.rate / library.rate, least=0.6
    )
    results.target(
        "Requests a second, over tuned ALS behind the same server", crowded.rate / als.rate, least=1
    )


def _among_events(
    results: Results, loaded: LoadedApp, server: Server, events: data.Stream, kafka: int
) -> None:
    """With a core of its own, the server stands as it would on a machine without Kafka."""
    load = partial(_wrk, server, len(np.unique(events.users)))
    cores, others = os.sched_getaffinity(0), [kafka, loaded.workers[0].process.pid]
    for placing in ("Shared", "Its own"):
        if placing == "Its own":
            for process in (*others, os.getpid()):
                _keep_on({max(cores)}, process)
            _keep_on({min(cores)}, server.process.pid)
        idle, most = load(1).p50, load(_CALLERS).rate
        with _events_flowing(loaded.app, events):
            os.sched_setaffinity(0, os.sched_getaffinity(server.process.pid))  # for wrk
            delays = [
                _seconds_to_show(loaded.app, server, len(placing) * 100 + n) for n in range(60)
            ]
            half, fixed = (
                load(_PAUSING, 20, 1000 * _PAUSING / rate - 2) for rate in (most / 2, 1000)
            )
        for each in (half, fixed):
            figures = zip(
                ("Requests a second", "Median, ms", "90%, ms", "99%, ms"), each, strict=True
            )
            results.row("serving among events", {"Core": placing, **dict(figures)})
        what = "The 99th percentile at half load among events, over the idle median"
        results.target(f"{what} ({placing.lower()} core)", half.p99 / idle, most=10)
        results.target(
            f"Seconds until 95% of events show ({placing.lower()} core)",
            np.percentile(delays, 95),
            most=0.5,
        )
    _keep_on(cores, os.getpid())


def run(results: Results, folder: Path | None) -> None:
    for path in (path for title, _, path in data.real_files(folder) if title == "Gowalla"):
        if not shutil.which("wrk"):
            raise SystemExit("this section needs wrk: apt-get install wrk")
        with contextlib.ExitStack() as stack:
            work, events = (
                Path(stack.enter_context(tempfile.TemporaryDirectory())),
                data.read_real(path),
            )
            broker = stack.enter_context(Broker(work / "kafka"))
            loaded = stack.enter_context(loaded_app(broker, events, keep_items=True))
            server = Server(work / "server.log", *loaded.app.where, forked=False)
            servers: dict[str, Worker] = {"dynsim serve": server}
            for factors in (_TUNED_FACTORS, _FEW_FACTORS):
                command = [sys.executable, "-m", "benchmarks.als_server", str(path), str(factors)]
                servers[f"implicit's ALS, {factors} factors"] = Worker(
                    command, None, work / f"{factors}.log"
                )
            for each in servers.values():
                stack.callback(each.kill)
            server.ready()
            _at_rest(results, loaded, servers, events)
            _among_events(results, loaded, server, events, broker.process.pid)
