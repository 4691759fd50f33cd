"""What the benchmarks share: timing, memory, and the record of results."""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

Pair = tuple[int, int]

WORK = Path(__file__).with_name("work")


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of the times, and a result."""
    best = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - started)
    return best, result


def resident_bytes(process: int | str = "self", field: str = "VmRSS") -> int:
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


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
