"""Many small users: growth, Proactive, the activity policy, and one huge user among them."""

from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import data
from benchmarks.measure import Results, in_new_process, race, resident_growth, timed
from dynsim import SimilarityIndex

BATCH = 10_000
CASES = {
    "small": ("On demand", 100_000, {}),
    "large": ("On demand", 1_000_000, {}),
    "proactive": ("Proactive", 100_000, {"proactive_threshold": 0.5}),
}


def _bytes_a_user(users: int, options: dict[str, object]) -> float:
    events = data.small_users(users)
    return resident_growth(partial(events.index, BATCH, **options)) / users


def _neighbors_seconds(index: SimilarityIndex, method: str) -> float:
    ask = partial(index.neighbors, threshold=0.5, method=method)
    return median(timed(partial(ask, user))[0] for user in range(0, 2100, 100))


def _growth(results: Results) -> None:
    size = {name: in_new_process(_bytes_a_user, *case[1:]) for name, case in CASES.items()}
    builds = {
        name: partial(data.small_users(users).index, BATCH, **options)
        for name, (_, users, options) in CASES.items()
    }
    ingest = race({name: builds[name] for name in ("small", "large")}, 5)
    indexes = {name: builds[name]() for name in ingest}
    ingest["proactive"], indexes["proactive"] = timed(builds["proactive"])
    pairs = race({name: partial(index.pairs, 0.5) for name, index in indexes.items()}, 11)
    near = {name: _neighbors_seconds(index, "bands") for name, index in indexes.items()}
    for name, (mode, users, _) in CASES.items():
        row = {
            "Mode": mode,
            "Users": users,
            "Seconds to ingest": ingest[name],
            "Bytes a user": round(size[name]),
            "Seconds for pairs": pairs[name],
            "Milliseconds for neighbors by bands": 1000 * near[name],
            "And by lists": 1000 * _neighbors_seconds(indexes[name], "lists"),
        }
        results.row("scale", row)
    start = "1,000,000 users over 100,000:"
    results.target(f"{start} time for ingest", ingest["large"] / ingest["small"], most=13)
    results.target(f"{start} time for pairs", pairs["large"] / pairs["small"], most=13)
    results.target(f"{start} memory", 10 * size["large"] / size["small"], most=11)
    results.target("Bytes a user at rest", size["large"], most=500)
    gain = near["small"] / near["proactive"]
    results.target("Proactive neighbors: speed over on-demand", gain, least=10)


def _activity_bytes(min_count: int) -> float:
    events = data.small_users(20_000)
    index = SimilarityIndex(min_count=min_count, expire_after="180d")
    index.update(events.users, events.items)
    usage = index.usage()
    return usage.bytes / usage.activity_records


def _skew(results: Results) -> None:
    plain, huge, hot = (data.small_users(100_000).index() for _ in range(3))
    huge.add("huge", np.arange(20_000_000))
    hot.update(np.arange(2000) + 10**6, np.full(2000, -1))
    cases = {
        "as they are": plain,
        "and one of 20,000,000 items": huge,
        "and 2,000 identical ones, which are 1,999,000 pairs": hot,
    }
    seconds = race({case: partial(index.pairs, 0.5) for case, index in cases.items()}, 9)
    for case in cases:
        results.row("skew", {"100,000 users": case, "Seconds for pairs": seconds[case]})


def run(results: Results, _: Path | None) -> None:
    _growth(results)
    for min_count in (1, 5):
        results.row(
            "activity",
            {"min_count": min_count, "Bytes for each user and item": _activity_bytes(min_count)},
        )
    _skew(results)
