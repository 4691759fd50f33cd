"""The service with default settings: latency, restores, recovery, disk and network."""

import re
import shutil
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import data
from benchmarks.ingest import Message, default_app, hold_back, in_lists, one_event_each, write
from benchmarks.measure import Results, resident_bytes, timed
from dynsim.local.broker import Broker
from tests.support import oracle
from tests.support.app import App, Worker
from tests.support.kafka import wait_until

Note = Callable[[str, float], None]

_KAFKA_DEFAULTS = {"transaction.abort.timed.out.transaction.cleanup.interval.ms": "10000"}


def _median_seconds(app: App, kind: str, **fields: object) -> float:
    return median(timed(partial(app.ask, kind, **fields))[0] for _ in range(9))


def _timing(results: Results, what: str, seconds: float, most: float) -> None:
    results.row("latency", {"What": what, "Measured": seconds})
    results.target(what, seconds, most=most)


def _bytes_in(folder: Path, pattern: str) -> int:
    return sum(path.stat().st_size for path in folder.glob(pattern))


def _restore_seconds(worker: Worker) -> float:
    return sum(map(float, re.findall(r"restored \d+ users in ([\d.]+) s", worker.ready().log)))


def _seconds_to_ingest(app: App, worker: Worker, events: list[Message]) -> float:
    time.sleep(2)
    release = hold_back(app, events[:2_000_000])
    applied = partial(worker.metric, "dynsim_events_total", outcome="applied")
    before, started = applied(), release()
    wait_until(lambda: applied() > before + 2_000_000, "ingest")
    return time.perf_counter() - started


def _idle_latency(results: Results, broker: Broker) -> None:
    with default_app(broker) as app:
        app.start()
        write(app, in_lists(one_event_each(data.small_users(10_000))))
        _timing(
            results,
            "Seconds from query to done, 10,000 users",
            _median_seconds(app, "pairs", threshold=0.5),
            most=1,
        )


def _at_100_000_users(results: Results, note: Note, broker: Broker) -> None:
    users, events = 100_000, one_event_each(data.small_users(100_000))
    with default_app(broker) as app:
        worker = app.start().ready()
        note("Megabytes resident in an empty worker", resident_bytes(worker.process.pid) / 1e6)
        write(app, events)
        app.ask("users")
        worker.stop()
        logs = broker.directory / "data"
        note(
            "Bytes in the updates topic, for each event",
            _bytes_in(logs, f"{app.id}.updates-*/*.log") / len(events),
        )
        note(
            "Bytes in the changelog, for each user in a checkpoint",
            _bytes_in(logs, f"{app.id}.changelog-*/*.log") / users,
        )
        note("Bytes in RocksDB, for each user", _bytes_in(worker.state_dir, "rocksdb/*") / users)
        note("Seconds to restore from RocksDB", _restore_seconds(worker := app.start()))
        worker.stop()
        shutil.rmtree(worker.state_dir)
        note("Seconds to restore from the changelog", _restore_seconds(worker := app.start()))
        note("Megabytes resident after that", resident_bytes(worker.process.pid) / 1e6)
        note("Seconds from a pairs query to its done", _median_seconds(app, "pairs", threshold=0.5))
        note(
            "Bytes in the snapshots topic, for each user in a snapshot",
            _bytes_in(logs, f"{app.id}.snapshots-*/*.log") / users,
        )
        note(
            "Megabytes resident at the peak of those queries",
            resident_bytes(worker.process.pid, "VmHWM") / 1e6,
        )
        _timing(
            results,
            "Seconds for neighbors through Kafka, 100,000 users",
            _median_seconds(app, "neighbors", user="u100"),
            most=1,
        )

        alone = _seconds_to_ingest(app, worker, events)
        query = app.submit(threshold=0.5, recall=1, method="bands")  # all five billion pairs
        beside_a_join = _seconds_to_ingest(app, worker, events)
        note("Share of the ingest rate that is left during a long join", alone / beside_a_join)
        note(
            "Seconds for another pairs query during it",
            _median_seconds(app, "pairs", threshold=0.5),
        )
        assert not app.is_done(query)


def _recovery(results: Results, broker: Broker) -> None:
    """The worker dies with a transaction open, which is the slowest case."""
    events = one_event_each(data.small_users(10_000))
    for how, name, limit in (("restarted", "a", 15), ("replaced by another", "b", 30)):
        with default_app(broker) as app:
            doomed = app.start(fault="SIGKILL router.routed*3 router.produced").ready()
            if name == "b":
                standby = app.start(name="b")
                wait_until(lambda worker=standby: worker.shard_count() == 6, "the shards to spread")
            write(app, in_lists(events))
            doomed.wait_killed()
            started = time.perf_counter()
            if name == "a":
                app.start()
            assert app.ask(threshold=0.5).done["users"] == 10_000
            _timing(
                results,
                f"Seconds from SIGKILL to an answer, worker {how}",
                time.perf_counter() - started,
                most=limit,
            )


def _same_as_the_library(results: Results, broker: Broker, path: Path, threshold: float) -> None:
    events = data.read_real(path)
    expected = oracle.scores(events.index().pairs(threshold))
    for workers, shards in ((2, 12), (1, 1)):
        with default_app(broker, shards=shards) as app:
            started = [app.start(name=f"w{number}") for number in range(workers)]
            wait_until(
                lambda each=started: all(w.shard_count() * len(each) in (1, 12) for w in each),
                "shards",
            )
            write(app, [(None, value) for _, value in one_event_each(events, ("", ""))])
            for case in ("", ", state directories deleted"):
                found = app.ask(threshold=threshold).scores
                results.row(
                    "equality",
                    {
                        "Workers and shards": f"{workers} and {shards}{case}",
                        "Pairs": len(found),
                        "Differences from the library": len(found.items() ^ expected.items()),
                    },
                )
                for worker in started:
                    worker.stop()
                    shutil.rmtree(worker.state_dir)
                started = [app.start(name=f"w{number}") for number in range(workers)]


def run(results: Results, folder: Path | None) -> None:
    def note(what: str, value: float) -> None:
        results.row("service", {"One worker, 12 shards, 100,000 users": what, "Measured": value})

    with (
        tempfile.TemporaryDirectory() as scratch,
        Broker(Path(scratch), overrides=_KAFKA_DEFAULTS) as broker,
    ):
        _idle_latency(results, broker)
        _at_100_000_users(results, note, broker)
        _recovery(results, broker)
        for title, threshold, path in data.real_files(folder):
            if title == "Gowalla":
                _same_as_the_library(results, broker, path, threshold)
        broker.kill()
