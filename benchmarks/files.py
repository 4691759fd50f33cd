"""Whole commands on large files, beside Polars. Each run is a new process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import data
from benchmarks.measure import WORK, Results, in_new_process

ROWS = 10_000_000
FORMATS = {"CSV": "csv", "JSON Lines": "jsonl", "Parquet": "parquet"}
DYNSIM = ("-m", "dynsim")
POLARS = ("-m", "benchmarks.polars_reader")


class Cost(NamedTuple):
    seconds: float  # of CPU, on all threads
    megabytes: float
    printed: str


def _cost(arguments: tuple[str, ...]) -> Cost:
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    process = subprocess.Popen([sys.executable, *arguments], **streams)
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, arguments
    return Cost(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000, printed)


def cost(*arguments: object) -> Cost:
    """From a small process, since a child's peak memory starts at its parent's."""
    return in_new_process(_cost, tuple(map(str, arguments)))


def ratings() -> pl.DataFrame:
    events, rng = data.skewed(250_000), np.random.default_rng(0)
    return pl.DataFrame(
        {
            "user_id": events.users[:ROWS],
            "item_id": events.items[:ROWS],
            "rating": rng.integers(1, 6, ROWS),
            "timestamp": np.sort(rng.integers(16 * 10**8, 17 * 10**8, ROWS)),
        }
    )


def with_text_ids(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(
        user_id=pl.format("user-{}", "user_id"), item_id=pl.format("item-{}", "item_id")
    )


def write(frame: pl.DataFrame, folder: str, ending: str) -> Path:
    writers = {"csv": frame.write_csv, "jsonl": frame.write_ndjson, "parquet": frame.write_parquet}
    writers[ending](path := Path(folder, f"events.{ending}"))
    return path


def _beside_polars(results: Results, frame: pl.DataFrame, ids: str, folder: str) -> None:
    users = frame["user_id"][:2]
    size = str(frame["user_id"].eq(users[0]).sum())
    for title, ending in FORMATS.items():
        path = write(frame, folder, ending)
        runs = [
            (cost(*DYNSIM, "compare", path, *users), cost(*POLARS, path, *users)) for _ in range(5)
        ]
        assert all(
            size in ours.printed.split(",") and size == theirs.printed.strip()
            for ours, theirs in runs
        )
        ours, theirs = (median(run.seconds for run in each) for each in zip(*runs, strict=True))
        ratio = median(a.seconds / b.seconds for a, b in runs)
        row = {"Format": title, "Ids": ids, "dynsim (s)": ours, "Polars and `update` (s)": theirs}
        results.row("files", row | {"Ratio": ratio})
        results.target(f"{title}, {ids} ids: CPU time over Polars and update", ratio, most=2)


def _memory(results: Results, frame: pl.DataFrame, folder: str) -> None:
    """The ids are so few that the index takes next to nothing."""
    few = frame.with_columns(pl.col("user_id", "item_id") % 100)
    for title, ending in FORMATS.items():
        peaks = {
            f"{rows:,} rows (MB)": cost(
                *DYNSIM, "compare", write(few[:rows], folder, ending), 1, 2
            ).megabytes
            for rows in (ROWS // 10, ROWS)
        }
        results.row("reader memory", {"Format": title, **peaks})
        small, large = peaks.values()
        results.target(f"{title}: peak memory for ten times the rows", large / small, most=1.2)


def run(results: Results, _: Path | None) -> None:
    frame = ratings()
    with tempfile.TemporaryDirectory(dir=WORK) as folder:
        _beside_polars(results, frame, "integer", folder)
        _beside_polars(results, with_text_ids(frame), "text", folder)
        _memory(results, frame, folder)
