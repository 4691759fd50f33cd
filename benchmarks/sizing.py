"""The memory formulas of docs/sizing.md, beside what users of each size take."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.measure import Results, in_new_process, resident_growth

# Users, the bytes in each one's id, and each one's items.
CASES = (
    (250_000, 8, 10),
    (250_000, 8, 50),
    (250_000, 10, 50),
    (250_000, 36, 50),
    (100_000, 10, 200),
    (20_000, 10, 1000),
    (5000, 10, 4000),
    (1000, 10, 16_000),
    (300, 10, 64_000),
)


def _formula(id_bytes: int, items: int) -> int:
    if items <= 4096:
        return 150 + 7 * items + (id_bytes + 70 if id_bytes > 8 else 0)
    return 30_000 + 8200 * math.ceil(math.log2(items / 2048))


def _bytes_a_user(users: int, id_bytes: int, items: int) -> float:
    events = np.random.default_rng(0).permutation(users * items)
    names = np.array([f"u{user}".ljust(id_bytes, "x") for user in range(users)], object)
    # `owners` is kept: freeing so large a block changes how malloc places the index.
    owners, adds = events % users, np.ones(len(events), np.int8)
    stream = data.Stream(names[owners], events, adds, users, len(events))
    return resident_growth(partial(stream.index, 10_000)) / users


def run(results: Results, _: Path | None) -> None:
    for users, id_bytes, items in CASES:
        measured = round(in_new_process(_bytes_a_user, users, id_bytes, items))
        row = {"Users": users, "Bytes in an id": id_bytes, "Items": items, "Bytes a user": measured}
        results.row("sizing", row | {"By the formula": _formula(id_bytes, items)})
