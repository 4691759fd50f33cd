"""What the benchmarks share: timing, memory, and the record of results."""

import ctypes
import multiprocessing
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import Any

Pair = tuple[int, int]

WORK = Path(__file__).with_name("work")


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def race(works: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median seconds of each. They take turns, so that a slow spell falls on them all."""
    seconds = [{name: timed(work)[0] for name, work in works.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in seconds) for name in works}


def resident_bytes(process: int | str = "self", field: str = "VmRSS") -> int:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def resident_growth(build: Callable[[], Any]) -> int:
    ctypes.CDLL(None).malloc_trim(0)  # or it would reuse, unseen, what the generator freed
    before = resident_bytes()
    _kept = build()
    return resident_bytes() - before


def in_new_process(function: Callable[..., Any], *arguments: object) -> Any:
    """Memory can be measured only where nothing has been freed before."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


class Results:
    """One section's tables, and its ratios beside their targets."""

    def __init__(self) -> None:
        self.tables: dict[str, list[dict[str, Any]]] = {}

    def row(self, table: str, cells: dict[str, Any]) -> None:
        cells = {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in cells.items()}
        self.tables.setdefault(table, []).append(cells)
        print(table, cells, flush=True)

    def target(
        self, what: str, measured: float, *, least: float | None = None, most: float | None = None
    ) -> None:
        met = measured >= least if least is not None else measured <= most
        goal = f"at least {least:g}" if least is not None else f"at most {most:g}"
        self.row(
            "targets",
            {
                "What": what,
                "Target": goal,
                "Measured": float(measured),
                "Met": "yes" if met else "**no**",
            },
        )
