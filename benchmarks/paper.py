"""The experiments of the paper's section 6."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.baselines import DenseSketch, VanillaMinHash
from benchmarks.measure import Results, timed

# 10,000 users of 1,000,000 items would be 330 million events.
SHAPES = ((10_000, 10_000), (10_000, 100_000), (1000, 1_000_000))
PAPERS_BANDS = {"rows": 5, "bands": 40}


def _with_dynsim(events: data.Stream, **options: float) -> None:
    events.index(**options).pairs(0.5, method="bands")


def _with_dense(events: data.Stream) -> None:
    sketch = DenseSketch(events)
    sketch.update(events)
    sketch.candidates(0.5, **PAPERS_BANDS)


def _with_vanilla(events: data.Stream) -> None:
    sketch = VanillaMinHash(events)
    sketch.update(events)
    sketch.candidates(PAPERS_BANDS["rows"])


def _running_time(results: Results) -> None:
    methods = {
        "On demand": _with_dynsim,
        "Proactive": partial(_with_dynsim, proactive_threshold=0.5),
        "Paper as printed": _with_dense,
        "Vanilla-MH": _with_vanilla,
    }
    for stream, removals in (("Adds only", 0), ("10% removals", 0.1)):
        for users, universe in SHAPES:
            events = data.synthetic(users, universe, removals=removals)
            seconds = {name: timed(partial(method, events))[0] for name, method in methods.items()}
            results.row(
                "running time", {"Stream": stream, "Users": users, "Items": universe, **seconds}
            )


def _deviation(results: Results) -> None:
    events = data.synthetic(2200, 100_000, twin_every=10)
    twins = np.arange(10, 2200, 11)
    kinds = {"high": np.c_[twins - 1, twins], "low": np.c_[twins - 2, twins]}
    matrix = events.matrix()
    for size in (128, 256, 512, 1024, 2048):
        index, printed, row = events.index(sample_size=size), DenseSketch(events, size), {}
        printed.update(events)
        # Every pair is a candidate, and none is dropped, so these are the samples' estimates.
        found = index.pairs(1e-9, recall=1, verify=False)
        names = np.array(found.names, int)
        estimates = np.zeros((2200, 2200))
        estimates[names[found.index_a], names[found.index_b]] = found.similarity
        for kind, pairs in kinds.items():
            exact = data.similarities(matrix, pairs)
            row[f"dynsim, {kind}"] = float(
                np.mean(((estimates + estimates.T)[*pairs.T] - exact) ** 2)
            )
            row[f"Paper as printed, {kind}"] = float(
                np.mean((printed.similarity(pairs, 0.5) - exact) ** 2)
            )
        results.row("deviation", {"Sample size or buckets": size, **row})


def _bands(results: Results, title: str, events: data.Stream, threshold: float) -> None:
    index, exact = events.index(), data.exact_pairs(events.matrix(), threshold)
    for rows, bands in ((None, None), (3, 293), (4, 400), (5, 50), (5, 150), (5, 300), (6, 200)):
        found = index.pairs(threshold, rows=rows, bands=bands, verify=False)
        row = {
            "Data": title,
            "Rows x bands": f"{rows} x {bands}" if rows else "default",
            "Candidates, % of all pairs": 200 * len(found) / found.users / (found.users - 1),
            "False negatives": len(exact.keys() - set(data.numbered(found))),
            "True pairs": len(exact),
        }
        results.row("bands", row)


def run(results: Results, folder: Path | None) -> None:
    _running_time(results)
    _deviation(results)
    real = [entry for entry in data.real_files(folder) if entry[0] == "Last.fm"]
    for title, threshold, path in real:
        _bands(results, title, data.read_real(path), threshold)
    if not real:
        _bands(results, "Synthetic", data.synthetic(2200, 10_000, twin_every=10), 0.25)
