"""A burst of `neighbors` through Kafka, and what a worker costs while it waits for one."""

import json
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.ingest import default_app
from benchmarks.loaded_app import LoadedApp, cpu_seconds, loaded_app
from benchmarks.measure import Results
from dynsim.local.broker import Broker
from tests.support.released import released_environment

_BURST, _IDLE_SECONDS = 900, 10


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


def _at_rest(broker: Broker, environment: dict[str, str] | None) -> tuple[float, float, float]:
    """The fetches a second, the share of a core, and the seconds for a query after a pause."""
    with default_app(broker) as app:
        worker = app.start("-Xdebug=protocol", environment=environment).ready()
        time.sleep(2)
        before = worker.log.count("Sent FetchRequest")
        time.sleep(_IDLE_SECONDS)
        fetches = worker.log.count("Sent FetchRequest") - before
        worker.stop()
        loaded = LoadedApp(app)
        worker = app.start(environment=environment).ready()
        app.send([(user, item, 1) for user in range(100) for item in range(user % 7, 9)])
        seconds = []
        for user in range(25):
            time.sleep(0.31)
            seconds.append(loaded.seconds_for("neighbors", user=user))
        before = cpu_seconds(worker)
        time.sleep(_IDLE_SECONDS)
        return (
            fetches / _IDLE_SECONDS,
            (cpu_seconds(worker) - before) / _IDLE_SECONDS,
            median(seconds),
        )


def _idle(results: Results, broker: Broker) -> None:
    if not (old := released_environment()):
        print(
            "SKIPPED: an idle worker is set beside the first release, and there is no git history"
        )
        return
    rounds = [(_at_rest(broker, old), _at_rest(broker, None)) for _ in range(3)]
    then, now = np.median(rounds, axis=0).tolist()
    names = ("Fetch requests a second", "Share of a core", "Seconds for neighbors after a pause")
    for name, first_release, this_one in zip(names, then, now, strict=True):
        results.row(
            "idle", {"An idle worker": name, "First release": first_release, "Now": this_one}
        )
    results.target("An idle worker's fetches, over the first release's", now[0] / then[0], most=0.2)
    results.target(
        "An idle worker's answer time, over the first release's", now[2] / then[2], most=1
    )


def run(results: Results, folder: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
        _idle(results, broker)
        for title, _, path in data.real_files(folder):
            if title in ("Gowalla", "Last.fm", "Facebook"):
                _bursts(results, broker, title, data.read_real(path))
        _bursts(results, broker, "100,000 skewed users", data.skewed(100_000))
        broker.kill()
