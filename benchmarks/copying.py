"""`dynsim copy` of a million users: its time beside a restore, and its memory."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import data
from benchmarks.loaded_app import SHARDS, loaded_app
from benchmarks.measure import Results, resident_bytes
from benchmarks.serving_many import seconds_until_ready
from dynsim.local.broker import Broker
from tests.support.app import App

_USERS = 10**6


def _copy(app: App, source: str, target: str, shards: int) -> tuple[float, int]:
    """The seconds, and the peak of its memory in MiB."""
    where = [*app.where[:3], target, "--events-topic", app.topic("events"), "--shards", str(shards)]
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(
        [sys.executable, "-m", "dynsim", "copy", "--from-app", source, *where],
        stderr=subprocess.DEVNULL,
    ) as process:
        while process.poll() is None:
            with contextlib.suppress(StopIteration):  # it has just ended
                peak = resident_bytes(process.pid, "VmHWM")
            time.sleep(0.05)
    assert not process.returncode
    return time.perf_counter() - started, peak >> 20


def _measure(results: Results, broker: Broker, *, keep_items: bool) -> None:
    with loaded_app(broker, data.even(_USERS), keep_items=keep_items) as loaded:
        app, kind = loaded.app, "with items" if keep_items else "without items"
        loaded.workers[0].stop()
        restore = seconds_until_ready(worker := app.start(name="with an empty disk"))
        worker.stop()
        seconds, memory = _copy(app, app.id, wider := f"{app.id}-wider", 48)
        more_seconds, more_memory = _copy(app, wider, f"{app.id}-again", 48)
    for shards, figures in ((SHARDS, (seconds, memory)), (48, (more_seconds, more_memory))):
        row = {"Users": kind, "Old shards": shards, "Seconds": figures[0], "Peak MiB": figures[1]}
        results.row(
            "copy", row | {"Seconds for a worker to restore": restore if shards == SHARDS else ""}
        )
    results.target(f"A copy of a million users {kind}, over a restore", seconds / restore, most=2)
    results.target(f"A copy's memory from 48 shards, over 12, {kind}", more_memory / memory, most=1)


def run(results: Results, _: Path | None) -> None:
    for keep_items in (False, True):
        with tempfile.TemporaryDirectory() as work, Broker(Path(work)) as broker:
            _measure(results, broker, keep_items=keep_items)
