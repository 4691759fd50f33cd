"""Precision and recall against the exact answer, with default settings."""

from pathlib import Path
from statistics import fmean

from benchmarks import data
from benchmarks.baselines import DenseSketch
from benchmarks.measure import Results


def _judge(events: data.Stream, threshold: float) -> dict[str, float]:
    exact, found = data.exact_pairs(events.matrix(), threshold), events.index().pairs(threshold)
    pairs = data.numbered(found)
    whole = [(pair, row.similarity) for pair, row in zip(pairs, found, strict=True) if row.exact]
    printed = DenseSketch(events)
    printed.update(events)
    papers_bands = (5, 300) if threshold < 0.5 else (5, 40)
    return {
        "True pairs": len(exact),
        **data.quality(set(pairs), exact),
        "Marked exact": len(whole),
        "Of those, wrong": sum(exact.get(pair) != similarity for pair, similarity in whole),
        "F1 of the paper as printed": data.quality(printed.pairs(threshold, *papers_bands), exact)[
            "F1"
        ],
    }


def run(results: Results, folder: Path | None) -> None:
    for title, threshold, path in data.real_files(folder):
        row = _judge(data.read_real(path), threshold)
        results.row("accuracy", {"Data": title, "Threshold": threshold, **row})
        results.target(f"F1 on {title}", row["F1"], least=0.99)
    seeds = [
        _judge(data.synthetic(2200, 100_000, twin_every=10, seed=seed), 0.5) for seed in range(10)
    ]
    mean = {name: fmean(row[name] for row in seeds) for name in seeds[0]}
    results.row("accuracy", {"Data": "Synthetic, mean of 10 seeds", "Threshold": 0.5, **mean})
    results.target("F1 on synthetic data", mean["F1"], least=0.97)
