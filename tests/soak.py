"""Seeded random faults against a running stream, with every answer checked against plain sets.

It runs on three brokers, which the workers reach through a proxy. Each round streams profiles that
fold and peel, clears an earlier round's users, forgets one user, and asks every other kind of
query. The live lists are checked too. A fault strikes at a random moment of it. With an even seed,
the app keeps items.
"""

import argparse
import itertools
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from dynsim.core.queries import QUERY_TYPES
from dynsim.local import processes
from tests.support import oracle, story
from tests.support.app import App, short_timeouts
from tests.support.faults import corrupt_files, truncate_files
from tests.support.kafka import wait_until
from tests.support.proxy import Proxy
from tests.support.streams import FOLDING_FLAGS, grow_and_shrink
from tests.support.three_brokers import ThreeBrokers

SESSION_MS = 3000
ROUND_SECONDS = 2
PARTS, USERS, LIVE_TOP_K = 20, 20, 4
MOST_WORKERS = 3
BUSY_PROCESSES = 20
SPOILED = ["Produce", "Fetch", "ListOffsets", "Metadata", "Heartbeat", "AddPartitionsToTxn"]
SPOILED += ["AddOffsetsToTxn", "TxnOffsetCommit", "EndTxn"]


class Soak:
    """The faults. One that returns a function is mended by that, once the round is answered."""

    def __init__(self, app, brokers, proxy, rng):
        self.app, self.brokers, self.proxy, self.rng = app, brokers, proxy, rng
        self.running = {}
        self.start("w0")
        self.start("w1")

    def start(self, name):
        self.running[name] = self.app.start(
            "--bootstrap-servers", self.proxy.address, name=name
        ).ready()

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

    def kill_every_worker(self):
        for worker in self.running.values():
            worker.kill()
        for name in self.running:
            self.start(name)

    def add_or_stop_worker(self):
        if len(self.running) < self.rng.randint(2, MOST_WORKERS):
            self.start(min({f"w{n}" for n in range(MOST_WORKERS)} - self.running.keys()))
        else:
            self.running.pop(self.victim()[0]).stop()

    def kill_for_good(self):
        if len(self.running) == 1:
            self.add_or_stop_worker()
        self.running.pop(self.victim()[0]).kill()

    def kill_event_leader(self):
        node = self.brokers.kill_leader(self.app.topic("events"), self.rng.randrange(3))
        return lambda: self.brokers.restart(node)

    def kill_transaction_coordinator(self):
        node = self.brokers.kill_transaction_coordinator()
        return lambda: self.brokers.restart(node)

    def spoil(self, action):
        fault = self.proxy.spoil(action, self.rng.choice(SPOILED), lasting=0.3)
        self.app.submit("users")  # every type of request follows from it
        wait_until(lambda: fault.struck_at, f"a {fault.request_type} reply")

    def withhold_reply(self):
        self.spoil("withhold")

    def delay_reply(self):
        self.spoil("delay")

    def cut_reply(self):
        self.spoil("cut")

    def cut_every_connection(self):
        self.proxy.cut_every_connection()

    def starve_cpu(self):
        spin, log = [sys.executable, "-S", "-c", "while True: pass"], self.app.directory / "busy"
        busy = [processes.spawn(spin, log) for _ in range(BUSY_PROCESSES)]
        time.sleep(self.rng.uniform(3, 10))
        for process in busy:
            processes.stop(process)

    def reset(self):
        """It comes after the round's answers, since a reset drops the queries that are running."""

        def replay_everything():
            for name in list(self.running):
                self.running.pop(name).stop()
            command = [sys.executable, "-m", "dynsim", "reset", "--yes", *self.app.where]
            wait_until(
                lambda: not subprocess.run(command, capture_output=True).returncode, "a reset"
            )
            self.start("w0")
            assert self.app.lists() == {}
            self.app.submit("watch", top_k=LIVE_TOP_K)

        return replay_everything

    FAULTS = (
        kill,
        delete_state,
        damage_state,
        freeze,
        kill_every_worker,
        add_or_stop_worker,
        kill_for_good,
        kill_event_leader,
        kill_transaction_coordinator,
        withhold_reply,
        delay_reply,
        cut_reply,
        cut_every_connection,
        starve_cpu,
        reset,
    )


class Round:
    """Its first user is forgotten, and comes back with one item. No `clear` removes the rest."""

    def __init__(self, number, seed, earlier_profiles):
        self.forgotten, self.asked = f"r{number}-0", [f"r{number}-{user}" for user in (1, 2, 11)]
        self.events = [(f"r{number - 2}-{user}", None, "clear") for user in range(1, USERS)]
        self.events += grow_and_shrink(seed, USERS, f"r{number}-")
        self.after_done = [(self.forgotten, f"back in round {number}", 1)]
        held = [(user, item, 1) for user, items in earlier_profiles.items() for item in items]
        erased = [(self.forgotten, None, "clear")]
        self.profiles = oracle.profiles_after(held + self.events + erased + self.after_done)

    def play(self, app):
        size = len(self.events) // PARTS + 1
        for start in range(0, len(self.events), size):
            app.send(self.events[start : start + size])
            time.sleep(ROUND_SECONDS / PARTS)
        assert app.ask("forget", user=self.forgotten).done["status"] == "complete"
        app.send(self.after_done)
        self.check(app)

    def check(self, app):
        profiles, compared = self.profiles, [self.forgotten, *self.asked]
        pairs = oracle.exact_pairs(profiles, story.QUERY["threshold"])
        user = self.asked[0]
        near = {(user, b if a == user else a): s for (a, b), s in pairs.items() if user in (a, b)}
        exact = {
            (a, b): float(oracle.similarity(profiles[a], profiles[b]))
            for a, b in itertools.combinations(compared, 2)
        }
        nearest = {
            (a, b): score
            for a, items in profiles.items()
            for b, score in oracle.nearest(profiles, items, 3, but=a)
        }
        expected = {
            "pairs": (story.QUERY, pairs),
            "neighbors": ({"user": user, **story.QUERY}, near),
            "all-neighbors": ({"top_k": 3}, nearest),
            "compare": ({"users": compared}, exact),
            "users": ({}, {}),
        }
        of_items = {"recommend", "items", "similar-items", "popular"}
        assert {*expected, *of_items, "forget", "watch", "unwatch"} == QUERY_TYPES.keys()
        asked = {kind: app.submit(kind, **fields) for kind, (fields, _) in expected.items()}
        burst = {f"{asked['users']}-{each}": each for each in sorted(profiles)[:5]}
        for query, each in burst.items():
            app.produce(
                {"id": query, "type": "neighbors", "user": each, "top_k": 3}, topic="queries"
            )
        for query, each in burst.items():
            assert app.answer(query).scores == {p: s for p, s in nearest.items() if p[0] == each}
        for kind, query in asked.items():
            answer = app.answer(query)
            assert (answer.done["status"], answer.done["users"]) == ("complete", len(profiles)), (
                answer.done
            )
            assert answer.scores == expected[kind][1], kind
        app.wait_for_lists(oracle.lists(profiles, LIVE_TOP_K))
        if "--keep-items" in app.flags:
            self.check_items(app, user)

    def check_items(self, app, user):
        profiles, item, held = (
            self.profiles,
            min(self.profiles[user]),
            app.submit("items", user=user),
        )
        expected = {
            app.submit("recommend", user=user, top_k=20): oracle.recommended(
                profiles, profiles[user], user
            ),
            app.submit("similar-items", item=item, top_k=20): oracle.similar_items(profiles, item),
            app.submit("popular", top_k=20): oracle.popular(profiles),
        }
        assert {row["item"] for row in app.answer(held).messages} == profiles[user]
        for query, scores in expected.items():
            rows = [(row["item"], row["score"]) for row in app.answer(query).messages]
            oracle.check_recommended(rows, Counter(scores))


def run(brokers, directory, faults, seed, say=print):
    """Returns how often each fault struck. A wrong answer raises."""
    rng, struck, profiles, deck = random.Random(seed), Counter(), {}, []
    flags = (*FOLDING_FLAGS, "--checkpoint-interval", "300ms", "--block-bytes", "10000")
    flags += () if seed % 2 else ("--keep-items",)
    timeouts = short_timeouts(SESSION_MS)
    app = App(brokers.address, directory / "app", *flags, shards=6, replicas=3, timeouts=timeouts)
    with Proxy(brokers.address) as proxy, ThreadPoolExecutor(1) as background:
        try:
            soak = Soak(app, brokers, proxy, rng)
            assert app.ask("watch", top_k=LIVE_TOP_K).done["status"] == "complete"
            for number in range(faults):
                deck = deck or rng.sample(Soak.FAULTS, len(Soak.FAULTS))
                fault, this_round = deck.pop(), Round(number, rng.random(), profiles)
                started, played = time.monotonic(), background.submit(this_round.play, app)
                time.sleep(rng.uniform(0, ROUND_SECONDS * 2))
                mend = fault(soak)
                played.result()
                if mend:
                    mend()
                    this_round.check(app)
                assert all(worker.process.poll() is None for worker in soak.running.values())
                profiles = this_round.profiles
                struck[fault.__name__] += 1
                seconds = time.monotonic() - started
                say(f"{number + 1:4} {fault.__name__:<30} right after {seconds:.1f} s")
            assert app.ask("unwatch").done["status"] == "complete"
            assert app.lists() == {}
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
    with (
        tempfile.TemporaryDirectory(prefix="dynsim-soak-") as scratch,
        ThreeBrokers(Path(scratch) / "brokers") as cluster,
    ):
        counts = run(cluster, Path(scratch), arguments.faults, arguments.seed)
    print(f"{counts.total()} faults, and every answer was right: {dict(sorted(counts.items()))}")
