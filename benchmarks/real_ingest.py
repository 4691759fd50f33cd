"""Kafka ingest of real rows, shuffled and with text ids, beside a bare consumer."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.ingest import bare_loop_seconds, default_app, one_event_each, worker_seconds
from benchmarks.measure import Results
from dynsim.local.broker import Broker


def _shuffled_rows(results: Results, broker: Broker, title: str, events: data.Stream) -> None:
    """A million events last about a second, so the query's own time weighs more."""
    order = np.random.default_rng(0).permutation(len(events.users))
    shuffled = events._replace(users=events.users[order], items=events.items[order])
    messages = one_event_each(shuffled, ("user-", "place-"))
    seconds: dict[Callable[..., float], list[float]] = {bare_loop_seconds: [], worker_seconds: []}
    for reader in list(seconds) * 9:
        with default_app(broker) as app:
            seconds[reader].append(reader(app, messages))
    bare, ours = (len(messages) / median(each) / 1e6 for each in seconds.values())
    for name, rate in (("A bare loop", bare), ("dynsim", ours)):
        row = {"Reader": name, "Events": len(messages), "Million events a second": rate}
        results.row("real ingest", row)
    results.target(f"Kafka ingest of {title}, over a bare loop's", ours / bare, least=0.6)


def run(results: Results, folder: Path | None) -> None:
    for title, _, path in data.real_files(folder):
        if title == "Gowalla":
            with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
                _shuffled_rows(results, broker, title, data.read_real(path))
                broker.kill()
