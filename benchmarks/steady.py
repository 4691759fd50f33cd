"""A million skewed users with kept items: updates, loading, and the slowest query among updates."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.measure import Results, race, timed
from dynsim import SimilarityIndex

_USERS = 10**6
_ROUNDS, _EVENTS_A_ROUND = 6000, 50


def _updates_and_loading(results: Results, events: data.Stream) -> SimilarityIndex:
    with tempfile.TemporaryDirectory() as scratch:
        (index := events.index(keep_items=True)).save(path := Path(scratch) / "saved")
        works = {
            "Updates": events.index,
            "Updates with `keep_items`": partial(events.index, keep_items=True),
            "Loading, with items": partial(SimilarityIndex.load, path),
        }
        seconds = race(works, 3)
    results.row("a million with items", seconds)
    plain, kept, loading = seconds.values()
    results.target("A million users: updates with keep_items, over without", kept / plain, most=2.5)
    results.target("A million users: loading with items, over updates", loading / plain, most=1)
    return index


def among_updates(index: SimilarityIndex, kind: str, events: data.Stream) -> np.ndarray:
    """Each round's wall and CPU seconds for the query, and wall seconds for the updates before it.

    Half of the events remove a held item. The others add one, a tenth of them for a new user.
    """
    rng, ask, seconds = np.random.default_rng(len(kind)), getattr(index, kind), []
    for _ in range(_ROUNDS):
        rows = rng.integers(len(events.users), size=_EVENTS_A_ROUND)
        ops = rng.choice([1, -1], _EVENTS_A_ROUND)
        adders = rng.integers(events.user_count * 11 // 10, size=_EVENTS_A_ROUND)
        users = np.where(ops > 0, adders, events.users[rows])
        updating, _ = timed(partial(index.update, users, events.items[rows], ops))
        user, started = int(rng.integers(events.user_count)), time.thread_time()
        seconds.append((timed(partial(ask, user))[0], time.thread_time() - started, updating))
    return np.array(seconds)


def run(results: Results, _: Path | None) -> None:
    index = _updates_and_loading(results, events := data.skewed(_USERS))
    index.warm_up()
    for kind in ("neighbors", "recommend"):
        builds = index._table.counts().list_builds
        wall, cpu, updating = 1000 * among_updates(index, kind, events).T
        row = {
            "Query": kind,
            "Median, ms": np.median(wall),
            "99%, ms": np.percentile(wall, 99),
            "Longest, ms": wall.max(),
            "Most CPU, ms": cpu.max(),
            "Longest update, ms": updating.max(),
            "Builds of the lists": index._table.counts().list_builds - builds,
        }
        results.row("among updates", row)
        what = f"The longest {kind} among updates, over the median"
        results.target(what, wall.max() / np.median(wall), most=15)
