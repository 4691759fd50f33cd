"""`pairs` by bands and by lists, and which of them the planner picks."""

from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.measure import Results, race
from dynsim.core.queries import PairsQuery
from dynsim.core.search.cost_model import choose_method


def _compare(results: Results, title: str, events: data.Stream, *thresholds: float) -> None:
    index = events.index()
    for threshold in thresholds:
        works = {way: partial(index.pairs, threshold, method=way) for way in ("bands", "lists")}
        seconds, search = race(works, 3), PairsQuery(threshold=threshold).search()
        picked = choose_method(search, index._table.survey()).method
        results.row("planner", {"Data": title, "Threshold": threshold, **seconds, "Picked": picked})


def run(results: Results, folder: Path | None) -> None:
    for title, _, path in data.real_files(folder):
        if title in ("Gowalla", "Facebook"):
            _compare(results, title, data.read_real(path), 0.9, 0.25, 0.1)
    _compare(results, "Skewed, 100,000 users", data.skewed(100_000), 0.5, 0.25)
    _compare(results, "Even, 100,000 users", data.small_users(100_000), 0.5, 0.1)
    _compare(results, "Synthetic", data.synthetic(2200, 100_000, twin_every=10), 0.5, 0.1)
