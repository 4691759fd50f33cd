"""Searches on two threads, beside what the machine gives for work that shares nothing."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.measure import Results, race
from dynsim import SimilarityIndex


def measure(
    results: Results,
    title: str,
    events: data.Stream,
    search: Callable[[SimilarityIndex], object],
    rounds: int,
) -> None:
    first, second = events.index(), events.index()

    def query(index: SimilarityIndex, threads: int = 1) -> None:
        index.threads = threads
        search(index)

    def side_by_side() -> None:
        other = pool.submit(query, second)
        query(first)
        other.result()

    with ThreadPoolExecutor(1) as pool:
        works = {"one": partial(query, first), "two": partial(query, first, 2)}
        seconds = race(works | {"both": side_by_side}, rounds)
    gain = seconds["one"] / seconds["two"]
    row = {
        "Search": title,
        "Seconds, one thread": seconds["one"],
        "Seconds, two": seconds["two"],
        "Gain": gain,
        "Gain of two separate queries": 2 * seconds["one"] / seconds["both"],
    }
    results.row("threads", row)
    results.target(f"{title}: two threads over one", gain, least=1.7)


def run(results: Results, folder: Path | None) -> None:
    def pairs(title: str, events: data.Stream, threshold: float, rounds: int) -> None:
        search = partial(SimilarityIndex.pairs, threshold=threshold)
        measure(results, f"All pairs, {title}", events, search, rounds)

    for title, threshold, path in data.real_files(folder):
        if title == "Gowalla":
            pairs(title, data.read_real(path), threshold, 61)
    pairs("Synthetic", data.synthetic(2200, 100_000, twin_every=10), 0.5, 201)
    pairs("Synthetic, 10,000 users", data.synthetic(10_000, 100_000), 0.5, 61)
    pairs("1,000,000 users", data.small_users(1_000_000), 0.5, 11)
