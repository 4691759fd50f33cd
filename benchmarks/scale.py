"""Many small users: growth, Proactive, the activity policy, and one huge user among them."""

import ctypes
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.measure import Results, in_new_process, resident_bytes, timed
from dynsim import SimilarityIndex


def _measure(users: int, options: dict[str, object]) -> dict[str, float]:
    events = data.small_users(users)
    ctypes.CDLL(None).malloc_trim(0)  # or the index would reuse, unseen, what the generator freed
    before = resident_bytes()
    building, index = timed(partial(events.index, 10_000, **options))
    size = resident_bytes() - before
    near = [timed(partial(index.neighbors, user, threshold=0.5))[0] for user in range(0, 2100, 100)]
    row = {
        "Users": users,
        "Seconds to ingest": min(building, timed(partial(events.index, 10_000, **options))[0]),
        "Bytes a user": round(size / users),
        "Seconds for pairs": timed(partial(index.pairs, 0.5), 3)[0],
        "Milliseconds for neighbors": 1000 * median(near),
    }
    index.threads = 2
    return row | {"Seconds for pairs, two threads": timed(partial(index.pairs, 0.5), 3)[0]}


def _activity_bytes(min_count: int) -> float:
    events = data.small_users(20_000)
    index = SimilarityIndex(min_count=min_count, expire_after="180d")
    index.update(events.users, events.items)
    usage = index.usage()
    return usage.bytes / usage.activity_records


def _skew(results: Results) -> None:
    index = data.small_users(100_000).index()

    def measure(case: str) -> None:
        results.row(
            "skew",
            {"100,000 users": case, "Seconds for pairs": timed(partial(index.pairs, 0.5), 3)[0]},
        )

    measure("as they are")
    index.add("huge", np.arange(20_000_000))
    measure("and one of 20,000,000 items")
    index.update(np.arange(2000) + 10**6, np.full(2000, -1))
    measure("and 2,000 identical ones, which are 1,999,000 pairs")


def run(results: Results, _: Path | None) -> None:
    small, large = (in_new_process(_measure, users, {}) for users in (100_000, 1_000_000))
    proactive = in_new_process(_measure, 100_000, {"proactive_threshold": 0.5})
    for mode, row in (("On demand", small), ("On demand", large), ("Proactive", proactive)):
        results.row("scale", {"Mode": mode, **row})
    for what, column in (("ingest", "Seconds to ingest"), ("pairs", "Seconds for pairs")):
        results.target(
            f"1,000,000 users over 100,000: time for {what}", large[column] / small[column], most=13
        )
    results.target(
        "1,000,000 users over 100,000: memory",
        10 * large["Bytes a user"] / small["Bytes a user"],
        most=11,
    )
    results.target("Bytes a user at rest", large["Bytes a user"], most=500)
    results.target(
        "All pairs, 1,000,000 users: two threads over one",
        large["Seconds for pairs"] / large["Seconds for pairs, two threads"],
        least=1.7,
    )
    column = "Milliseconds for neighbors"
    results.target(
        "Proactive neighbors: speed over on-demand", small[column] / proactive[column], least=10
    )
    for min_count in (1, 5):
        results.row(
            "activity",
            {"min_count": min_count, "Bytes for each user and item": _activity_bytes(min_count)},
        )
    _skew(results)
