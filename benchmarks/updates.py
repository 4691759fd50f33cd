"""Updates with 10% removals: 10,000 users interleaved, and 100,000 items."""

from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.baselines import TUNED, DenseSketch, VanillaMinHash
from benchmarks.measure import WORK, Results, in_new_process, resident_bytes, timed

USERS, UNIVERSE = 10_000, 100_000
BASELINES = {
    "Algorithm 1 as printed": DenseSketch,
    "Vanilla-MH": VanillaMinHash,
    "Vanilla-MH, built for this processor": lambda events: VanillaMinHash(events, TUNED),
}


def _measure(name: str) -> tuple[float, float]:
    """Millions of events a second, and bytes a user. Each pays for the memory that it takes."""
    events = data.Stream(*np.load(WORK / "updates.npz").values(), USERS, UNIVERSE)

    def build() -> object:
        if name == "dynsim":
            return events.index()
        baseline = BASELINES[name](events)
        baseline.update(events)
        return baseline

    if name != "dynsim":
        BASELINES[name](events._replace(user_count=1))  # compiles it
    before = resident_bytes()
    seconds, kept = timed(build)
    grown = resident_bytes() - before
    del kept
    return len(events.users) / min(seconds, timed(build)[0]) / 1e6, grown / USERS


def run(results: Results, _: Path | None) -> None:
    np.savez(WORK / "updates.npz", *data.synthetic(USERS, UNIVERSE)[:3])
    found = {name: in_new_process(_measure, name) for name in ("dynsim", *BASELINES)}
    (WORK / "updates.npz").unlink()
    for name, (rate, size) in found.items():
        results.row(
            "updates",
            {"Method": name, "Million events a second": rate, "Bytes a user": round(size)},
        )
    ours, dense = found["dynsim"], found["Algorithm 1 as printed"]
    results.target("Update rate, over Vanilla-MH's", ours[0] / found["Vanilla-MH"][0], least=20)
    results.target("Update rate, over Algorithm 1's", ours[0] / dense[0], least=0.5)
    results.target("Memory, over Algorithm 1's", ours[1] / dense[1], most=0.5)
