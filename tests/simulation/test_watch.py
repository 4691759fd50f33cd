"""Live lists, through crashes, lost disks, rebalances and restarts."""

import contextlib
import random

import pytest

from dynsim.core.config import SketchConfig
from tests.simulation.app import TOPICS, SimulatedApp
from tests.simulation.test_simulation import SIZES, story
from tests.support import oracle

SKETCH = SketchConfig.from_options(**SIZES)


def churn(rng, count, users=40):
    events = [
        (f"u{rng.randrange(users)}", rng.randrange(14), rng.choice([1, 1, -1]))
        for _ in range(count)
    ]
    return [*events, (f"u{rng.randrange(users)}", None, "clear")]


def start(app, events, **options):
    """The topic must be right at the done, and not only later."""
    profiles = oracle.profiles_after(events)
    done = app.ask({"type": "watch", **options}).done
    assert (done["status"], done["users"]) == ("complete", len(profiles))
    assert app.lists() == oracle.lists(profiles, **options)


def play(seed, crash_after=None):
    """Returns the app, and how many transactions came before the watch."""
    events = story(seed)
    with contextlib.closing(SimulatedApp(seed, SKETCH, crash_after)) as app:
        app.send(events)
        app.ask({"type": "users"})
        before = len(app.kafka.transactions)
        start(app, events, top_k=2)
        app.send(later := churn(random.Random(seed), 6, users=8))
        app.ask({"type": "forget", "user": "ada"})
        app.run_until_quiet()
        profiles = oracle.profiles_after([*events, *later, ("ada", None, "clear")])
        assert app.lists() == oracle.lists(profiles, 2)
        assert app.ask({"type": "unwatch"}).done["status"] == "complete"
        assert app.lists() == {}
    return app, before


def test_a_crash_after_each_transaction():
    app, before = play(1)
    assert sum("watcher" in writer for writer, _ in app.kafka.transactions) >= 5
    for number in range(before + 1, len(app.kafka.transactions) + 1):
        print(f"play(1, crash_after={number})")  # to replay a failure
        assert play(1, number)[0].crashes == 1


@pytest.mark.parametrize("seed", range(6))
def test_lists_follow_a_stream_through_restarts_and_new_watches(seed):
    rng = random.Random(seed)
    events, options = churn(rng, 200), {"top_k": 3}
    sketch = SketchConfig.from_options(**SIZES, keep_items=seed == 5)
    with contextlib.closing(SimulatedApp(seed, sketch)) as app:
        app.send(events)
        start(app, events, **options)
        for step in range(1, 25):
            app.send(later := churn(rng, rng.choice([1, 3, 30])))
            events += later
            app.take_turns(rng.randrange(120))
            if rng.random() < 0.2:
                app.restart()
            if step % 10 == 0:
                options = rng.choice([{"threshold": 0.4}, {"measure": "dice", "min_items": 3}])
                start(app, events, **options)
            if step % 4 == 0:
                app.run_until_quiet()
                assert app.lists() == oracle.lists(oracle.profiles_after(events), **options)


@pytest.mark.parametrize("seed", range(3))
def test_expiry_reaches_the_lists_of_every_shard(seed):
    rng, events = random.Random(seed), []
    sketch = SketchConfig.from_options(min_count=2, expire_after="60s", **SIZES)
    with contextlib.closing(SimulatedApp(seed, sketch)) as app:
        start(app, events, top_k=3)
        for seconds, users in [(0, 12), (30, 6), (65, 1), (95, 1), (500, 1)]:
            at = 1_600_000_000_000 + 1000 * seconds
            later = [
                (f"u{rng.randrange(users)}", rng.randrange(8), 1, at) for _ in range(12 * users)
            ]
            app.send(later)
            events += later
            app.take_turns(rng.randrange(200))
            app.restart()
            app.run_until_quiet()
            assert app.lists() == oracle.lists(oracle.active_profiles(events, 2, 60_000), 3)
        assert app.lists() == {}


@pytest.mark.parametrize("is_recreated", [False, True])
def test_added_partitions_hold_the_lists_up_but_not_an_unwatch(is_recreated):
    events, errors = churn(rng := random.Random(1), 200), []
    with contextlib.closing(SimulatedApp(1, SKETCH)) as app:
        app.send(events)
        start(app, events, top_k=3)
        if is_recreated:
            app.kafka.recreate(TOPICS.neighbors, 3)
            app.take_turns(1500)
        app.on_interruption = errors.append
        app.kafka.add_partitions(TOPICS.neighbors, 5)
        app.take_turns(1500)
        app.send(churn(rng, 60))
        app.take_turns(500)
        assert app.lists() == oracle.lists(oracle.profiles_after(events), 3)
        assert "old list would stay beside the new one" in str(errors[-1])
        assert app.ask({"type": "unwatch"}).done["status"] == "complete"
        assert app.lists() == {}


def test_watches_that_come_together_take_effect_in_order():
    events = story(2)
    with contextlib.closing(SimulatedApp(2, SKETCH)) as app:
        app.send(events)
        queries = [{"type": "watch"}, {"type": "unwatch"}, {"type": "watch", "top_k": 1}]
        assert {answer.done["status"] for answer in app.ask_at_once(queries)} == {"complete"}
        assert app.lists() == oracle.lists(oracle.profiles_after(events), 1)


def test_a_watchers_copy_keeps_no_name_of_a_forgotten_user():
    users = [f"{number:0500}" for number in range(20)]
    with contextlib.closing(SimulatedApp(3, SKETCH)) as app:
        app.send([(user, 1, 1) for user in users])
        app.run_until_quiet()  # so they are checkpointed
        app.ask({"type": "watch"})
        app.ask_at_once([{"type": "forget", "user": user} for user in users])
        app.run_until_quiet()
        replicas = [worker.roles["watcher"]._replica for worker in app._workers]
        sizes = [replica.usage().bytes for replica in filter(None, replicas)]
        assert 0 < max(sizes) < sum(map(len, users))
