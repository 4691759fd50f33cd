"""This release beside the first, which is built from git history. Their processes take turns."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median

from benchmarks import data, workloads
from benchmarks.measure import Results, new_process
from tests.support.released import NO_HISTORY, released_environment


class _Rivals:
    def __init__(self, results: Results, stack: ExitStack, released: str) -> None:
        self._results = results
        self._pools = [stack.enter_context(new_process(path)) for path in (released, None)]
        assert [each.startswith(released) for each in self._both(workloads.where)] == [True, False]

    def load(self, title: str, events: data.Stream) -> None:
        self._title = title
        self._both(workloads.load, events)

    def race(
        self, what: str, least: float, rounds: int, work: Callable[..., float], *arguments: object
    ) -> None:
        costs = [self._both(work, *arguments) for _ in range(rounds)]
        then, now = map(median, zip(*costs, strict=True))
        gain = median(old / new for old, new in costs)
        row = {"Data": self._title, "What": what, "First release": then, "Now": now, "Gain": gain}
        self._results.row("first release", row)
        self._results.target(f"{self._title}, {what}: gain on the first release", gain, least=least)

    def pairs(self, threshold: float, least: float = 1, rounds: int = 21) -> None:
        self.race(f"seconds for pairs at {threshold}", least, rounds, workloads.pairs, threshold)

    def updates(self) -> None:
        self.race("seconds for batch updates", 1, 11, workloads.batch_updates)
        self.race("megabytes", 1, 1, workloads.megabytes)

    def _both(self, work: Callable[..., object], *arguments: object) -> list:
        return [pool.submit(work, *arguments).result() for pool in self._pools]


def run(results: Results, folder: Path | None) -> None:
    if (released := released_environment()) is None:
        raise SystemExit(NO_HISTORY)
    with ExitStack() as stack:
        rivals = _Rivals(results, stack, released["PYTHONPATH"])
        for title, threshold, path in data.real_files(folder):
            rivals.load(title, data.read_real(path))
            rivals.pairs(threshold)
            if title == "Gowalla":
                rivals.updates()
                what = "microseconds for an update and one user's ten nearest"
                rivals.race(what, 50, 9, workloads.update_and_neighbors, 2)
                rivals.race("microseconds for one add", 10, 15, workloads.one_add, 5000)
        rivals.load("Skewed, 100,000 users", data.skewed(100_000))
        rivals.pairs(0.5)
        rivals.pairs(0.25, least=3, rounds=3)
        rivals.pairs(0.1, least=5, rounds=1)
        rivals.load("Synthetic", data.synthetic(2200, 100_000, twin_every=10))
        rivals.pairs(0.5)
        rivals.load("Even, 100,000 users", data.small_users(100_000))
        rivals.pairs(0.5)
        rivals.updates()
        rivals.load("Even, 1,000,000 users", data.small_users(1_000_000))
        rivals.pairs(0.5, rounds=7)
