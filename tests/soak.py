"""Seeded random faults against a running stream, with every answer checked against plain sets.

Each round streams profiles that fold and peel, clears an earlier round's users, and asks for the
pairs. A fault strikes at a random moment of it.
"""

import argparse
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import oracle, story
from tests.support.app import App, short_timeouts
from tests.support.faults import corrupt_files, truncate_files
from tests.support.kafka import quick_broker
from tests.support.streams import FOLDING_FLAGS, grow_and_shrink

SESSION_MS = 3000
ROUND_SECONDS = 2
PARTS, USERS = 20, 20
MOST_WORKERS = 3


class Soak:
    def __init__(self, app, broker, rng):
        self.app, self.broker, self.rng = app, broker, rng
        self.running = {}
        self.start("w0")
        self.start("w1")

    def start(self, name):
        self.running[name] = self.app.start(name=name).ready()

    def victim(self):
        name = self.rng.choice(sorted(self.running))
        return name, self.running[name]

    def replace(self, damage=None):
        name, worker = self.victim()
        worker.kill()
        if damage:
            damage(worker.state_dir)
        self.start(name)

    def kill(self):
        self.replace()

    def delete_state(self):
        self.replace(shutil.rmtree)

    def damage_state(self):
        self.replace(self.rng.choice([corrupt_files, truncate_files]))

    def freeze(self):
        _, worker = self.victim()
        worker.process.send_signal(signal.SIGSTOP)
        time.sleep(self.rng.uniform(0.5, 2.5) * SESSION_MS / 1000)
        worker.thaw()

    def add_or_stop_worker(self):
        if len(self.running) < self.rng.randint(2, MOST_WORKERS):
            self.start(min({f"w{n}" for n in range(MOST_WORKERS)} - self.running.keys()))
        else:
            self.running.pop(self.victim()[0]).stop()

    def kill_for_good(self):
        if len(self.running) == 1:
            self.add_or_stop_worker()
        self.running.pop(self.victim()[0]).kill()

    def kill_broker(self):
        self.broker.kill()
        self.broker.start()

    FAULTS = (
        kill,
        delete_state,
        damage_state,
        freeze,
        add_or_stop_worker,
        kill_for_good,
        kill_broker,
    )

    def stream(self, events):
        size = len(events) // PARTS + 1
        for start in range(0, len(events), size):
            self.app.send(events[start : start + size])
            time.sleep(ROUND_SECONDS / PARTS)
        return self.app.submit(**story.QUERY)


def run(directory, faults, seed, say=print):
    """Returns how often each fault struck. A wrong answer raises."""
    rng, struck, history, deck = random.Random(seed), Counter(), [], []
    with quick_broker(directory / "broker") as broker, ThreadPoolExecutor(1) as background:
        flags = (*FOLDING_FLAGS, "--checkpoint-interval", "300ms", "--block-bytes", "10000")
        app = App(
            broker.address, directory / "app", *flags, shards=6, timeouts=short_timeouts(SESSION_MS)
        )
        try:
            soak = Soak(app, broker, rng)
            for number in range(faults):
                deck = deck or rng.sample(Soak.FAULTS, len(Soak.FAULTS))
                fault, started = deck.pop(), time.monotonic()
                events = [(f"r{number - 2}-{user}", None, "clear") for user in range(USERS)]
                events += grow_and_shrink(rng.random(), USERS, f"r{number}-")
                history = [*history[-1:], events]
                query = background.submit(soak.stream, events)
                time.sleep(rng.uniform(0, ROUND_SECONDS * 1.4))
                fault(soak)
                profiles = oracle.profiles_after(event for each in history for event in each)
                answer = app.answer(query.result())
                assert answer.scores == oracle.exact_pairs(profiles, story.QUERY["threshold"])
                assert answer.done["users"] == len(profiles)
                assert all(worker.process.poll() is None for worker in soak.running.values())
                struck[fault.__name__] += 1
                seconds = time.monotonic() - started
                say(f"{number + 1:4} {fault.__name__:<18} right after {seconds:.1f} s")
            app.check_nothing_was_repeated()
        except BaseException:
            say(app.logs()[-20_000:])
            raise
        finally:
            for worker in app.workers:
                worker.kill()
    return struck


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="make soak ARGS=", description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="dynsim-soak-") as scratch:
        counts = run(Path(scratch), arguments.faults, arguments.seed)
    print(f"{counts.total()} faults, and every answer was right: {dict(sorted(counts.items()))}")
