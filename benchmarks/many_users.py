"""Queries through Kafka, as users and workers are added, beside the library."""

import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks import data
from benchmarks.loaded_app import Cost, LoadedApp, loaded_app
from benchmarks.measure import Results
from dynsim import SimilarityIndex
from dynsim.local.broker import Broker

_QUERIES = {"pairs": {"threshold": 0.5}, "all-neighbors": {"top_k": 10}}
_MILLION = 1_000_000


def _library_cpu(index: SimilarityIndex, kind: str) -> float:
    started = time.process_time()
    getattr(index, kind.replace("-", "_"))(**_QUERIES[kind])
    return time.process_time() - started


def _measure(
    results: Results, title: str, app: LoadedApp, index: SimilarityIndex, kind: str, rounds: int
) -> tuple[Cost, float]:
    """The service and the library take turns. It also returns the ratio of their CPU times."""
    runs = [(app.cost(kind, **_QUERIES[kind]), _library_cpu(index, kind)) for _ in range(rounds)]
    cost = Cost(*map(median, zip(*(cost for cost, _ in runs), strict=True)))
    library = median(seconds for _, seconds in runs)
    results.row(
        "service joins",
        {
            "Users": title,
            "Query": kind,
            "Workers": len(app.workers),
            "Rows": int(cost.rows),
            "Seconds": cost.seconds,
            "Workers' CPU (s)": cost.cpu_seconds,
            "Library's CPU (s)": library,
            "Ratio": cost.cpu_seconds / library,
        },
    )
    return cost, cost.cpu_seconds / library


def _neighbors(results: Results, title: str, app: LoadedApp, small: LoadedApp) -> float:
    """It takes turns with an app of 100,000 users, and returns the ratio of their times."""
    first = app.seconds_for("neighbors", user=99)
    turns = [[each.seconds_for("neighbors", user=n) for each in (app, small)] for n in range(31)]
    later, of_small = map(median, zip(*turns, strict=True))
    row = {"Users": title, "The first (s)": first, "Later ones (s)": later}
    results.row("service neighbors", row | {"Over 100,000 even users": later / of_small})
    return later / of_small


def _longest_wait(app: LoadedApp, until_shards: int) -> float:
    """Asks all the time, until the first worker has that many shards and the rest are ready."""
    waits, workers = [], app.workers
    while (
        workers[0].shard_count() != until_shards
        or any(worker.get("/readyz")[0] != 200 for worker in workers)
        or workers[-1].shard_count() != until_shards
    ):
        waits.append(app.seconds_for("users"))
    return max(*waits, app.seconds_for("users"))


def _growing_and_shrinking(results: Results, app: LoadedApp) -> None:
    def note(what: str, seconds: float) -> None:
        results.row("rebalances", {"At a million users": what, "Longest wait (s)": seconds})
        results.target(f"Seconds that an answer waits: {what.lower()}", seconds, most=3)

    def stop(number: int) -> float:
        leaver = app.workers.pop(number)
        leaver.process.terminate()
        wait = _longest_wait(app, 12)
        leaver.process.wait()
        app.settle()
        return wait

    def start(name: str) -> float:
        app.workers.append(app.app.start(name=name))
        wait = _longest_wait(app, 6)
        app.settle()
        return wait

    note("A second worker joins, with an empty disk", start("second"))
    note("The first leaves, and the second has no copy of its shards", stop(0))
    note("The first comes back", start("w0"))
    note("The second leaves, and the first has a copy of its shards", stop(0))


def _a_million(results: Results, title: str, app: LoadedApp, index: SimilarityIndex) -> None:
    alone, ratio = _measure(results, title, app, index, "pairs", 5)
    results.target("pairs of a million users: CPU over the library's", ratio, most=3)
    everyone, _ = _measure(results, title, app, index, "all-neighbors", 1)
    _note_growth(results, title, everyone)
    _growing_and_shrinking(results, app)
    app.grow_to(4)
    shared, _ = _measure(results, title, app, index, "pairs", 5)
    ratio = shared.cpu_seconds / alone.cpu_seconds
    results.target("pairs of a million users: CPU of four workers over one", ratio, most=2)
    read = shared.bytes_read / alone.bytes_read
    results.target("The most of the snapshot that one of the four reads", read, most=1)


def _note_growth(results: Results, title: str, cost: Cost) -> None:
    row = {"Users": title, "Rows": int(cost.rows), "Growth (MB)": cost.growth / 1e6}
    results.row("coordinator memory", row)


def _even(results: Results, broker: Broker, small: LoadedApp) -> None:
    cpu, slowdown = {}, {}
    for users in (300_000, _MILLION, 3 * _MILLION):
        title, events = f"{users:,} even", data.even(users)
        with loaded_app(broker, events) as app:
            index, slowdown[users] = events.index(), _neighbors(results, title, app, small)
            if users == _MILLION:
                _a_million(results, title, app, index)
            else:
                cpu[users] = _measure(results, title, app, index, "pairs", 5)[0].cpu_seconds
    ratio = cpu[3 * _MILLION] / cpu[300_000]
    results.target("pairs: CPU for 3 million users over 300,000", ratio, most=15)
    ratio = slowdown[3 * _MILLION]
    results.target("neighbors: time at 3 million users over 100,000", ratio, most=1.5)


def _skewed(results: Results, broker: Broker, users: int, small: LoadedApp) -> None:
    title, events = f"{users:,} skewed", data.skewed(users)
    with loaded_app(broker, events, "--query-timeout", "1h") as app:
        _neighbors(results, title, app, small)
        measure = partial(_measure, results, title, app, events.index())
        for kind, rounds in (("pairs", 5), ("all-neighbors", 1 if users == _MILLION else 3)):
            _, ratio = measure(kind, rounds)
            results.target(f"{kind} of {title} users: CPU over the library's", ratio, most=3)


def run(results: Results, _: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch, Broker(Path(scratch)) as broker:
        with loaded_app(broker, data.even(100_000)) as small:
            _even(results, broker, small)
            for users in (100_000, _MILLION):
                _skewed(results, broker, users, small)
        broker.kill()
