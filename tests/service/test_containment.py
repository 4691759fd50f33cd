"""Whatever a query does, it alone fails."""

import json
import signal
import sys

import pytest

from tests.support.kafka import wait_until

MEGABYTE = 1 << 20
EVENTS = [(user, item, 1) for user in ("ada", "bob") for item in (1, 2, user)]
PAIRS, COMPARE = {"type": "pairs", "threshold": 0.1}, {"type": "compare", "users": ["ada", "bob"]}
POISONS = {
    "neighbors": ("table:Table.neighbors", {"type": "neighbors", "user": "ada"}),
    "snapshot": ("table:Table.survey", PAIRS),
    "join": ("search.join:Join.next_part", {"type": "all-neighbors"}),
    "merge": ("recommend.recommender:Recommender.rank", {"type": "recommend", "user": "ada"}),
    "rows": ("comparison:Comparer.take", COMPARE),
    "items": ("recommend.kept_items:KeptItems.held_by", {"type": "items", "user": "ada"}),
    "watch": ("search.list_keeper:LiveLists.gather", {"type": "watch"}),
    "forget": ("table:Table.sample", {"type": "forget", "user": "bob"}),
}
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def check_life_goes_on(app, forgot):
    app.send([("cy", 1, 1)])
    assert app.users() == (["ada", "cy"] if forgot else ["ada", "bob", "cy"])


def start_poisoned(app, action, kind):
    return app.start("--keep-items", fault=f"{action} dynsim.core.{POISONS[kind][0]}")


@pytest.mark.parametrize("kind", ["snapshot", "join", "merge", "items"])
def test_a_bug_fails_its_query_alone(app, kind):
    worker = start_poisoned(app, "BUG", kind)
    app.send(EVENTS)
    done = app.ask(**POISONS[kind][1]).done
    assert (done["status"], done["error_kind"]) == ("failed", "service")
    assert "ZeroDivisionError" in done["error"]
    check_life_goes_on(app, forgot=False)
    assert "Traceback" in worker.log


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["neighbors", "join", "rows", "watch", "forget"])
def test_a_query_that_aborts_its_worker_fails_after_two_deaths(app, kind):
    app.send(EVENTS)
    worker = start_poisoned(app, "ABORT", kind).ready()
    query, deaths = app.submit(**POISONS[kind][1]), 0

    def is_done():
        nonlocal worker, deaths
        if worker.process.poll() is not None:
            assert worker.process.returncode == -signal.SIGABRT
            worker, deaths = start_poisoned(app, "ABORT", kind), deaths + 1
        return app.is_done(query)

    wait_until(is_done, "the query to fail", 150)
    assert "died while it worked on it" in app.answer(query).done["error"]
    assert deaths == 2
    check_life_goes_on(app, forgot=kind == "forget")
    worker.stop()
    start_poisoned(app, "ABORT", kind)
    check_life_goes_on(app, forgot=kind == "forget")


def send_profile(app, user, items):
    for start in range(0, len(items), 5000):
        events = [{"user": user, "item": item} for item in items[start : start + 5000]]
        app.producer.produce(app.topic("events"), json.dumps(events), user)
    app.producer.poll(0)


@linux_only
@pytest.mark.slow
def test_each_kind_of_query_under_a_memory_cap(make_app):
    app = make_app("--keep-items", "--checkpoint-interval", "1s", shards=1, timeouts=[])
    worker, users = app.start(), [f"u{number}" for number in range(3000)]
    for number, user in enumerate(users):
        send_profile(app, user, range(500 * number, 500 * number + 1000))
    assert app.ask("users").done["users"] == len(users)
    wait_until(lambda: worker.metric("dynsim_checkpoint_age_seconds") == 0, "a checkpoint")
    queries = [
        {"type": "neighbors", "user": "u1"},
        {"type": "pairs", "threshold": 0.3},
        {"type": "all-neighbors"},
        {"type": "compare", "users": users[:300]},
        {"type": "users", "count": 5},
        {"type": "items", "user": "u1"},
        {"type": "recommend", "user": "u1"},
        {"type": "watch"},
        {"type": "unwatch"},
        {"type": "forget", "user": "u2999"},
    ]
    worker.cap_memory(110 * MEGABYTE)
    errors = {each["type"]: app.ask(**each).done.get("error") for each in queries}
    assert all("ran out of memory" in error for error in errors.values() if error), errors
    assert "the owner of shard 0 ran out of memory" in errors["neighbors"]
    assert "a watcher ran out of memory" in errors["watch"]
    app.send([("new", 1, 1)])
    assert app.ask("compare", users=["new", "u2999"]).messages[0]["size_b"] == 0
    assert app.ask("users").done["users"] == len(users)

    worker.cap_memory(None)
    assert {app.ask(**each).done["status"] for each in queries} == {"complete"}
    assert app.ask("neighbors", user="u1").scores == {("u1", "u0"): 1 / 3, ("u1", "u2"): 1 / 3}


@linux_only
@pytest.mark.slow
@pytest.mark.parametrize("model", ["ridge", "votes"])
def test_a_burst_of_recommendations_with_huge_voters_waits_its_turn(make_app, model):
    app = make_app("--keep-items", "--level-capacity", "0", timeouts=[])
    worker = app.start()
    for number in range(4):  # they share a few items, as a tie among all is slow to break
        own = range(number * 10**6, number * 10**6 + 100_000)
        send_profile(app, f"huge{number}", [*range(25), *own])
    app.send([(f"u{number}", 0, 1) for number in range(64)])
    expected, before = app.ask("recommend", user="u0", model=model), worker.memory("VmHWM")
    for number in range(64):
        app.produce(
            {"id": f"q{number}", "type": "recommend", "user": "u0", "model": model}, topic="queries"
        )
    app.flush()
    for number in range(64):
        found = app.answer(f"q{number}")
        assert sorted(m["item"] for m in found.messages) == sorted(
            m["item"] for m in expected.messages
        )
    assert len(expected.messages) == 20
    assert worker.memory("VmHWM") - before < 200 * MEGABYTE  # all their tallies take 400
