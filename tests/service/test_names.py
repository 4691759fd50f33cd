"""Misspelt names, and topics that someone else made."""

import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from dynsim.service.state.spelling import near_name


@pytest.mark.parametrize(
    ("name", "near"),
    [
        ("shop.evnets", "shop.events"),
        ("shop.event", "shop.events"),
        ("Shop_events", "shop.events"),
        ("folows", "follows"),
        ("likes-v2", None),
        ("shop.answers", None),
        ("a", None),
    ],
)
def test_what_counts_as_a_slip(name, near):
    assert near_name(name, ["shop.events", "follows", "likes-v1", "b"]) == near


def test_a_misspelt_name_makes_no_topic(app, dynsim, tmp_path):
    app.start().ready()
    (tmp_path / "likes.csv").write_text("user,item\nada,1\n")
    slip, run = app.id.replace("test", "tset"), ["run", "--state-dir", "state"]
    for command in (
        ["query", "neighbors", "ada", "--timeout", "1s"],
        ["status"],
        ["reset", "--yes"],
    ):
        said = dynsim(*command, *app.where, "--app-id", slip, status=1).stderr
        assert f"did you mean --app-id {app.id}?" in said.splitlines()[-1]
    for command in (run, ["send", "likes.csv"]):
        said = dynsim(*command, *app.where, "--events-topic", f"{slip}.events", status=1).stderr
        assert f"did you mean {app.topic('events')}?" in said
    assert not any(slip in name for name in app.cluster.admin.list_topics(timeout=30).topics)
    meant = ["--events-topic", app.topic("event"), "--create-topics"]
    dynsim("send", "likes.csv", *app.where, *meant)
    assert len(app.cluster.read_all(app.topic("event"))) == 1


def test_a_query_just_before_the_first_worker(app, dynsim):
    app.id += uuid.uuid4().hex  # an app with no topics at all
    app.where[-1] = app.id
    with ThreadPoolExecutor(1) as background:
        asked = background.submit(dynsim, "query", "pairs", "--threshold", 1, *app.where)
        with pytest.raises(TimeoutError):
            asked.result(3)
        assert app.cluster.partition_count(app.topic("queries")) == 0
        worker = app.start()
        assert "0 pairs among 0 users" in asked.result().stderr
    assert "fewer than 3 replicas" in worker.log


def test_a_compacted_queries_topic(app, dynsim):
    app.cluster.configure(app.topic("queries"), {"cleanup.policy": "compact"})
    app.start()
    app.send([("ada", 1, 1), ("bob", 1, 1)])
    assert "ada,bob" in dynsim("query", "pairs", "--threshold", 1, *app.where).stdout
