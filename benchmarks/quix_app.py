"""Keeps each user's set in Quix Streams' state, exactly-once. It runs in an environment of its own.

It prints "ready" at its first message, and "done" after the given number of them.
"""

import itertools
import sys

from quixstreams import Application, State

address, name, state_dir, total = sys.argv[1:]
counter = itertools.count(1)


def apply(event: dict, state: State) -> None:
    # A key for each user and item is faster than a list for each user.
    if event["op"] == "add":
        state.set(event["item"], 1)
    else:
        state.delete(event["item"])
    if (count := next(counter)) in (1, int(total)):
        print("ready" if count == 1 else "done", flush=True)


app = Application(
    address,
    consumer_group=name,
    state_dir=state_dir,
    processing_guarantee="exactly-once",
    auto_offset_reset="earliest",
    consumer_extra_config={"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 50},
)
app.dataframe(app.topic(f"{name}.events")).update(apply, stateful=True)
app.run()
