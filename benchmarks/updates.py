"""Updates with 10% removals: 10,000 users interleaved, and 100,000 items."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.baselines import TUNED, DenseSketch, VanillaMinHash
from benchmarks.measure import WORK, Results, in_new_process, resident_bytes, timed
from dynsim import SimilarityIndex

USERS, UNIVERSE = 10_000, 100_000
BASELINES = {
    "Algorithm 1 as printed": DenseSketch,
    "Vanilla-MH": VanillaMinHash,
    "Vanilla-MH, built for this processor": partial(VanillaMinHash, flags=TUNED),
}


def _bytes_a_user(name: str) -> float:
    events = data.Stream(*np.load(WORK / "updates.npz").values(), USERS, UNIVERSE)
    before = resident_bytes()
    # A baseline takes all of its memory at the start.
    _kept = events.index() if name == "dynsim" else BASELINES[name](events)
    return (resident_bytes() - before) / USERS


def _seconds(events: data.Stream) -> dict[str, float]:
    """The methods take each batch in turn, and each pays for the memory that it takes."""
    index = SimilarityIndex(threads=1)
    seconds, updates = {"dynsim": 0.0}, {"dynsim": lambda batch: index.update(*batch[:3])}
    for name, make in BASELINES.items():
        make(events._replace(user_count=1))  # compiles it
        seconds[name], baseline = timed(partial(make, events))
        updates[name] = baseline.update
    for batch in events.batches():
        for name, update in updates.items():
            seconds[name] += timed(partial(update, batch))[0]
    seconds["dynsim"] += timed(partial(data.merge_logs, index))[0]
    return seconds


def run(results: Results, _: Path | None) -> None:
    events = data.synthetic(USERS, UNIVERSE)
    rate = {name: len(events.users) / seconds / 1e6 for name, seconds in _seconds(events).items()}
    np.savez(WORK / "updates.npz", *events[:3])
    size = {name: in_new_process(_bytes_a_user, name) for name in rate}
    (WORK / "updates.npz").unlink()
    for name in rate:
        row = {"Million events a second": rate[name], "Bytes a user": round(size[name])}
        results.row("updates", {"Method": name, **row})
    dense = "Algorithm 1 as printed"
    results.target("Update rate, over Vanilla-MH's", rate["dynsim"] / rate["Vanilla-MH"], least=20)
    results.target("Update rate, over Algorithm 1's", rate["dynsim"] / rate[dense], least=0.5)
    results.target("Memory, over Algorithm 1's", size["dynsim"] / size[dense], most=0.5)
