"""`dynsim serve` with a million users: how soon it is ready, and its memory."""

import re
import tempfile
import time
from pathlib import Path

from benchmarks import data
from benchmarks.loaded_app import SHARDS, loaded_app
from benchmarks.measure import Results, in_new_process, resident_bytes, resident_growth
from dynsim.local.broker import Broker
from tests.support.app import Worker
from tests.support.kafka import wait_until
from tests.support.server import Server

_USERS = 10**6


def _library_bytes() -> int:
    events = data.skewed(_USERS)

    def build() -> object:
        (index := events.index(keep_items=True)).warm_up()
        return index

    return resident_growth(build)


def seconds_until_ready(process: Worker) -> float:
    """From just after its start."""
    started = time.perf_counter()
    wait_until(lambda: re.search(r" ready\b", process.log), "it to be ready", 900)
    return time.perf_counter() - started


def run(results: Results, _: Path | None) -> None:
    library = in_new_process(_library_bytes)
    with (
        tempfile.TemporaryDirectory() as work,
        Broker(Path(work) / "kafka") as broker,
        loaded_app(broker, data.skewed(_USERS), keep_items=True) as loaded,
    ):
        app = loaded.app
        loaded.workers[0].stop()
        restore = seconds_until_ready(worker := app.start(name="with an empty disk"))
        assert worker.log.count("restored") == SHARDS
        worker.kill()
        with Server(Path(work) / "idle.log", *app.where[:3], "absent", forked=False) as idle:
            idle.wait_for_log("no state yet")
            own = resident_bytes(idle.process.pid)
        with Server(Path(work) / "server.log", *app.where, forked=False) as server:
            seconds = seconds_until_ready(server)
            assert server.ask("info")["users"] == _USERS
            grown = resident_bytes(server.process.pid) - own
    row = {"Seconds until ready": seconds, "For a worker": restore, "MiB of its own": own >> 20}
    results.row(
        "serving many", row | {"MiB for the users": grown >> 20, "In the library": library >> 20}
    )
    results.target(
        "A million users: a server's start, over a worker's restore", seconds / restore, most=2
    )
    results.target(
        "A million users: a server's memory, over the library's", grown / library, most=1.3
    )
