"""Work for a process of either release, on the one stream that it has loaded. Each gives a cost."""

import time
from functools import partial
from types import SimpleNamespace

import numpy as np

import dynsim
from benchmarks import data
from benchmarks.measure import timed

_held = SimpleNamespace()


def where() -> str:
    return dynsim.__file__


def load(events: data.Stream) -> None:
    _held.events, _held.index, _held.rng = events, events.index(), np.random.default_rng(0)


def batch_updates() -> float:
    return timed(_held.events.index)[0]


def megabytes() -> float:
    return _held.index.usage().bytes / 1e6


def pairs(threshold: float) -> float:
    return timed(partial(_held.index.pairs, threshold))[0]


def _new_events(count: int) -> list[tuple[int, int]]:
    columns = (_held.rng.choice(column, count).tolist() for column in _held.events[:2])
    return list(zip(*columns, strict=True))


def update_and_neighbors(seconds: float) -> float:
    """One user gains an item, and another is asked about. The mean includes building the lists."""
    index, updates, asked = _held.index, _new_events(20_000), _new_events(20_000)
    started, count = time.perf_counter(), 0
    while (taken := time.perf_counter() - started) < seconds and count < len(asked):
        index.add(*updates[count])
        index.neighbors(asked[count][0], top_k=10)
        count += 1
    return 1e6 * taken / count


def one_add(count: int) -> float:
    index, updates = _held.index, _new_events(count)

    def work() -> None:
        for user, item in updates:
            index.add(user, item)

    return 1e6 * timed(work)[0] / count
