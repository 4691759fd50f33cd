"""Live lists in the library: the time to catch up after some users change, and the memory."""

from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks import data
from benchmarks.measure import Results, race, timed

K = 10
_ROUNDS = {100: 200, 1000: 20, 10_000: 3}  # by the users who change


def _measure(results: Results, title: str, events: data.Stream) -> None:
    """A mean, as some rounds must build the posting lists again."""
    index, matrix, rng = events.index(), events.matrix(), np.random.default_rng(0)
    holders, sizes = np.flatnonzero(np.diff(matrix.indptr)), np.diff(matrix.indptr)
    before, watch = index.usage().bytes, index.watch(K)
    first, _ = timed(watch.changes)
    size = (watch.lists.counts().bytes + index.usage().bytes - before) / len(holders)

    def catch_up(count: int) -> tuple[float, int]:
        """Half of them lose an item, and half gain one, with popular items the likelier."""
        users = rng.choice(holders, count, replace=False)
        own = matrix.indices[matrix.indptr[users] + rng.integers(sizes[users])]
        ops = rng.choice([1, -1], count)
        index.update(users, np.where(ops > 0, rng.choice(matrix.indices, count), own), ops)
        seconds, changes = timed(watch.changes)
        return seconds, len(changes)

    for count, rounds in _ROUNDS.items():
        seconds, lists = map(mean, zip(*(catch_up(count) for _ in range(rounds)), strict=True))
        everyone = race({"": lambda: index.all_neighbors(K)}, 3)[""]
        row = {
            "Data": title,
            "Users changed": count,
            "Lists changed": round(lists),
            "Milliseconds": 1000 * seconds,
            "`all_neighbors` over that": everyone / seconds,
        }
        results.row("watch", row)
        if (title, count) == ("Gowalla", 100):
            what = "Live lists after 100 users change, Gowalla: speed over `all_neighbors`"
            results.target(what, everyone / seconds, least=20)
    row = {"Data": title, "Seconds for the first lists": first, "Bytes for a user": round(size)}
    results.row("watch start", row)


def run(results: Results, folder: Path | None) -> None:
    for title, _, path in data.real_files(folder):
        if title == "Gowalla":
            _measure(results, title, data.read_real(path))
    _measure(results, "Skewed, 100,000 users", data.skewed(100_000))
