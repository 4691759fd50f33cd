"""A burst of `neighbors` through Kafka."""

import json
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.loaded_app import LoadedApp, loaded_app
from benchmarks.measure import Results
from dynsim.local.broker import Broker

_BURST = 900


def _rate_of_a_burst(loaded: LoadedApp, users: np.ndarray, number: int) -> float:
    """The clock runs from before the first query is sent until the last done has been read."""
    app, asked = loaded.app, np.random.default_rng(number).choice(users, _BURST, replace=False)
    queries = {f"{number}-{user}": {"type": "neighbors", "user": int(user)} for user in asked}
    messages = [json.dumps(query | {"id": name}).encode() for name, query in queries.items()]
    started = time.perf_counter()
    for message in messages:
        app.produce(message, topic="queries")
    app.flush()
    dones = loaded.dones(queries)
    seconds = time.perf_counter() - started
    assert sum(done["pairs"] for done in dones) > 9 * _BURST
    return _BURST / seconds


def _bursts(results: Results, broker: Broker, title: str, events: data.Stream) -> None:
    with loaded_app(broker, events) as app:
        users = np.unique(events.users)
        first, *later = (_rate_of_a_burst(app, users, number) for number in range(10))
    results.row("bursts", {"Data": title, "The first": first, "Later ones": median(later)})
    results.target(f"neighbors a second in a burst, {title}", median(later), least=1000)


def run(results: Results, folder: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
        for title, _, path in data.real_files(folder):
            if title in ("Gowalla", "Last.fm", "Facebook"):
                _bursts(results, broker, title, data.read_real(path))
        _bursts(results, broker, "100,000 skewed users", data.skewed(100_000))
        broker.kill()
