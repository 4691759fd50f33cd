"""Workers of an earlier release and of this one, side by side."""

import json
import random
import time

import pytest

from dynsim.service.topics import Topics
from tests.core.test_recommend import churn
from tests.support import story
from tests.support.kafka import wait_until
from tests.support.released import NO_HISTORY, released_environment
from tests.support.streams import index_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def old():
    return released_environment() or pytest.skip(NO_HISTORY)


@pytest.fixture(scope="module")
def second():
    return released_environment(2) or pytest.skip(NO_HISTORY)


def formats_written(app):
    topics = set(Topics.of(app.id).internal) - {app.topic("results")}  # those come in fragments
    records = (record for topic in topics for record in app.cluster.read_all(topic))
    return {record.value()[0] for record in records if record.value()}


@pytest.mark.parametrize("static", [False, True])
def test_one_worker_at_a_time(folding_app, dynsim, old, static):
    app = folding_app

    def start(name, *flags, environment=None):
        flags += ("--instance-id", name) * static
        return app.start(*flags, name=name, environment=environment).ready()

    def upgrade(worker):
        worker.stop()
        return start(worker.state_dir.name, "--no-create-topics")

    first = start("a", environment=old)
    second = start("b", environment=old)
    app.send([("ada", 1, 1), *story.GROWING])
    app.ask("users")
    first = upgrade(first)
    app.send(story.SHRINKING)
    status = json.loads(dynsim("status", "--json", *app.where).stdout)
    assert (status["format"], sorted(w["format"] for w in status["workers"])) == (1, [1, 3])
    assert app.ask("users").done["users"] == 41
    upgrade(second)
    app.send(story.PEELING)
    assert formats_written(app) == {1}
    assert app.ask("forget", user="ada").done["status"] == "complete"
    story.check(app)
    assert formats_written(app) == {1, 2}
    assert "Upgrade dynsim" in app.start(name="c", environment=old).refusal()


def test_an_old_worker_cannot_join_an_app_that_keeps_items(app, old):
    app.start("--keep-items").ready()
    assert "Upgrade dynsim" in app.start(name="b", environment=old).refusal()


def test_an_upgraded_coordinator_refuses_only_what_an_old_worker_would_get_wrong(folding_app, old):
    app = folding_app
    new = app.start("--scrub-interval", "1s").ready()
    older = app.start("--instance-id", "laggard", name="b", environment=old)
    wait_until(lambda: older.shard_count() > 0, "the old worker to own a shard")
    app.send(story.EVENTS)
    story.check(app)
    near = {pair: score for pair, score in story.expected().items() if pair[0] == "u0"}
    assert app.ask("neighbors", user="u0", min_items=5, **story.QUERY).scores == near
    assert app.ask("compare", users=["u0", "u1"]).scores == {("u0", "u1"): near["u0", "u1"]}
    for number in range(6):  # a burst is then asked one by one
        query = {"id": f"q{number}", "type": "neighbors", "user": "u0", "threshold": 0.1}
        app.produce(query | {"recall": 1}, topic="queries")
    assert [app.answer(f"q{number}").scores for number in range(6)] == [near] * 6
    app.send([("tiny", 1, 1)])
    for query in [
        app.submit("forget", user="tiny"),
        app.submit("neighbors", user="tiny", min_items=5),
        app.submit("neighbors", items=[1]),
        app.submit("all-neighbors"),
        app.submit(threshold=0.5, method="lists"),
        app.submit("compare", users=["u0", "u1"], measure="cosine"),
    ]:
        done = app.answer(query).done
        assert (done["status"], done["error_kind"]) == ("failed", "service")
        assert "finish the upgrade" in done["error"]
        assert "laggard" in done["error"]
    assert "tiny" in app.users()
    assert formats_written(app) == {1}

    new.stop()  # until the upgrade is finished, it can be undone
    app.send([("tiny", 1, -1)])
    story.check(app)


@pytest.mark.parametrize("steps", ["joiner.part joiner.committed", "coordinator.answers*2"])
def test_an_old_worker_finishes_a_query_that_a_new_one_began(folding_app, old, steps):
    app = folding_app
    new = app.start("--block-bytes", "1", fault=f"SIGKILL {steps}").ready()
    older = app.start(name="b", environment=old)
    wait_until(lambda: older.shard_count() > 0, "the old worker to own a shard")
    app.send(story.EVENTS)
    query = app.submit(**story.QUERY)
    new.wait_killed()
    story.check(app, query)


def test_a_user_whom_the_old_release_forgot_stays_gone_through_a_reset(app, dynsim, old):
    worker = app.start(environment=old)
    app.send([(user, item, 1) for user in ("ada", "bob") for item in range(5)])
    app.ask("forget", user="ada")
    app.send([("ada", 0, 1)])
    worker.stop()
    dynsim("reset", "--yes", *app.where)
    app.start()
    assert app.ask(threshold=0.1).scores == {("ada", "bob"): 0.2}


def test_a_clock_that_the_old_release_committed_is_recovered_from(make_app, dynsim, old):
    app = make_app("--expire-after", "1h")
    worker, now = app.start(environment=old), time.time()
    app.send([("ada", 1, 1, now), ("ahead", 1, 1, now + 7200)])
    assert app.users() == ["ahead"]
    worker.stop()
    worker = app.start()
    app.send([("fresh", 1, 1, now)])
    assert {"ahead", "fresh"} <= set(app.users())
    worker.stop()
    dynsim("reset", "--yes", *app.where)  # for those whose records the old release has dropped
    app.start()
    assert app.users() == ["ada", "ahead", "fresh"]


def test_changes_count_in_their_order_once_every_worker_can_read_that(make_app, old):
    app = make_app("--event-format", "debezium", "--expire-after", "1h", "--time-field", "ts")
    now = time.time()

    def replace_a_row_of(user):
        row = {"user": user, "item": 1, "ts": now - 60}
        for change in ({"op": "d", "before": row}, {"op": "c", "after": row}):
            app.produce(change | {"source": {"ts_ms": now * 1000}}, user)

    older = app.start(name="b", environment=old).ready()
    new = app.start()
    new.wait_for_log("changes count in the order of their times")
    for user in "abcdef":
        replace_a_row_of(user)
    assert (app.users(), formats_written(app)) == ([], {1})
    older.stop()
    new.wait_for_log("changes now count in the order that they come")
    wait_until(lambda: new.shard_count() == 3, "the shards")
    replace_a_row_of("ada")
    assert (app.users(), formats_written(app)) == (["ada"], {1, 2})
    assert "Upgrade dynsim" in app.start(name="c", environment=old).refusal()


LIKES = list(churn(random.Random(0), 1500, 150, 80))


def check_recommend(app, model, query_id=None):
    answer = app.answer(query_id or app.submit("recommend", user="u1", top_k=999))
    expected = index_of(LIKES, keep_items=True).recommend("u1", 999, model=model)
    assert {row["item"]: row["score"] for row in answer.messages} == dict(expected)


@pytest.mark.parametrize("first_is_new", [False, True])
def test_both_releases_recommend_during_an_upgrade(make_app, dynsim, second, first_is_new):
    """The first to start stays the coordinator."""
    app, releases = make_app("--keep-items"), [second, None][:: -1 if first_is_new else 1]
    workers = [
        app.start(name=name, environment=each).ready()
        for name, each in zip("ab", releases, strict=True)
    ]
    wait_until(lambda: all(each.shard_count() for each in workers), "each to own a shard")
    app.send(LIKES)
    check_recommend(app, "votes")
    assert app.ask("recommend", user="u1", min_voters=2).done["status"] == "failed"
    assert 3 not in formats_written(app)
    workers[releases.index(second)].stop()
    wait_until(lambda: app.ask("recommend", user="u1", model="ridge").messages, "the upgrade")
    check_recommend(app, "ridge")
    app.start("--events-topic", f"{app.topic('events')},{app.topic('more')}", name="c").ready()
    assert json.loads(dynsim("status", "--json", *app.where).stdout)["format"] == 3
    assert "Upgrade dynsim" in app.start(name="d", environment=second).refusal()


def test_the_second_release_finishes_a_recommend_that_this_one_began(make_app, second):
    app = make_app("--keep-items")
    new = app.start(fault="SIGKILL coordinator.answers coordinator.committed").ready()
    older = app.start(name="b", environment=second)
    wait_until(lambda: older.shard_count() > 0, "the old worker to own a shard")
    app.send(LIKES)
    query = app.submit("recommend", user="u1", top_k=999)
    new.wait_killed()
    check_recommend(app, "votes", query)


def test_an_app_of_the_second_release_gets_its_items_topic(make_app, second):
    app = make_app("--keep-items")
    older = app.start(environment=second)
    app.send(LIKES)
    check_recommend(app, "votes")
    older.stop()
    assert app.topic("items") not in app.cluster.admin.list_topics(timeout=30).topics
    dying = app.start(fault="SIGKILL coordinator.consulted coordinator.committed").ready()
    index = index_of(LIKES, keep_items=True)
    index.describe(best := index.popular()[0].item, hidden=True)
    app.produce({"hidden": True}, best, topic="items")
    query = app.submit("popular")
    dying.wait_killed()
    app.start(name="b")
    assert [(row["item"], row["score"]) for row in app.answer(query).messages] == list(
        index.popular()
    )
