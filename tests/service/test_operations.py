import json
import logging.handlers
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from dynsim import Client
from dynsim.local import processes
from tests.support.kafka import Cluster, wait_until

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_metrics_probes_status_and_json_logs(app, dynsim):
    assert "no state yet" in dynsim("status", *app.where, status=1).stderr
    worker = app.start("--log-format", "json").ready()
    app.send(
        [
            ("ada", 1, 1),
            ("bob", 1, 1),
            *(
                ("stuck", n % 9000, op)
                for op, count in ((1, 18_000), (-1, 9000))
                for n in range(count)
            ),
        ]
    )
    app.produce(b"bad")
    app.ask(threshold=0.5, id="\x1b[31m")
    wait_until(lambda: worker.metric("dynsim_stuck_rows") == 1, "the gauges")
    assert worker.metric("dynsim_users") == 3
    outcomes = [
        worker.metric("dynsim_events_total", outcome=each)
        for each in ("routed", "applied", "rejected")
    ]
    assert outcomes == [27_002, 27_002, 1]
    assert worker.metric("dynsim_queries_total", status="complete") == 1
    assert worker.metric("dynsim_query_seconds_count", type="pairs") == 1
    assert (
        min(
            worker.metric(f"dynsim_{name}")
            for name in ("sketch_bytes", "checkpoint_age_seconds", "ready")
        )
        > 0
    )
    assert [worker.get(path)[0] for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]

    producer = app.cluster.producer(**{"transactional.id": app.id})
    producer.begin_transaction()
    app.send([("cy", 1, 1)], producer)
    app.submit(id="held", threshold=0.5)
    wait_until(lambda: worker.metric("dynsim_lag_offsets", topic=app.topic("events")) == 1, "lag")
    status = json.loads(dynsim("status", "--json", *app.where).stdout)
    assert [(w["shards"], w["coordinator"]) for w in status["workers"]] == [([0, 1, 2], True)]
    assert status["sources"] == [{"topic": app.topic("events"), "partitions": 3, "lag": 1}]
    assert [(q["query_id"], q["stage"]) for q in status["queries"]] == [
        ("held", "waiting for events")
    ]
    assert "waiting for events" in dynsim("status", *app.where).stdout
    producer.abort_transaction()
    worker.stop()
    assert "not valid JSON" in "".join(
        json.loads(line)["message"] for line in worker.log.splitlines()
    )
    assert "\x1b" not in worker.log


def test_forget_follows_unkeyed_events_and_lasts(app, dynsim):
    worker = app.start()
    app.send([("ada", 0, 1), ("bob", 0, 1)])
    app.ask("users")
    worker.stop()
    for item in range(3000):
        app.produce({"user": "ada", "item": item}, partition=item % 3)
    app.flush()
    worker = app.start()
    said = dynsim("forget", "ada", *app.where).stderr
    assert ("unknown" in said, "within 8 days" in said) == (False, True)
    assert "'ado' is unknown" in dynsim("forget", "ado", *app.where).stderr
    assert app.stored_users() == {"bob"}
    worker.kill()
    app.start(name="b")
    assert app.ask("users", count=5).done["picked_users"] == ["bob"]


def test_the_examples(app):
    app.start()
    for name in ("producer", "subscriber"):
        command = [sys.executable, EXAMPLES / f"{name}.py", app.where[1], app.id]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    assert json.loads(done.stdout) == ["ada", "bob", 1.0]


@pytest.mark.slow
@pytest.mark.usefixtures("java")
def test_the_broker_command(tmp_path, dynsim):
    port, log = processes.free_port(), tmp_path / "log"
    arguments = ["broker", "--port", str(port), "--data-dir", str(tmp_path / "my data é")]
    process = processes.spawn([sys.executable, "-m", "dynsim", *arguments], log)
    try:
        wait_until(lambda: "is ready" in log.read_text(), "the broker", 120)
        Cluster(f"127.0.0.1:{port}").create("works", 1)
        assert "choose another --port" in dynsim(*arguments, status=1).stderr
    finally:
        processes.stop(process)
    assert process.returncode == 0


@pytest.mark.slow
def test_an_open_transaction_is_named_in_the_log_the_status_and_the_failure(make_app, dynsim):
    app = make_app("--query-timeout", "2s")
    worker, partition = app.start().ready(), f"{app.topic('events')}[2]"
    producer = app.cluster.producer(**{"transactional.id": app.id})
    producer.begin_transaction()
    producer.produce(app.topic("events"), b"{}", partition=2)
    producer.flush()
    assert partition in app.ask("users").done["error"]
    worker.wait_for_log(f"{partition} is held at offset 0 by an open transaction")
    status = json.loads(dynsim("status", "--json", *app.where).stdout)
    assert (status["held"], status["away"]) == ([{"partition": partition, "offset": 0}], [])
    assert partition in dynsim("status", *app.where).stdout
    producer.abort_transaction()
    # On a busy machine, even a query that nothing holds up can miss so short a deadline.
    wait_until(lambda: app.ask("users").done["status"] == "complete", "an answer")
    assert "open transaction" not in dynsim("status", *app.where).stdout


def test_status_checks_that_a_query_is_answered_and_gives_lag_in_seconds(app, dynsim):
    worker = app.start().ready()
    assert json.loads(dynsim("status", "--check", "--json", *app.where).stdout)["lag_seconds"] == 0
    worker.stop()
    app.produce({"user": "ada", "item": 1}, timestamp=int(1000 * (time.time() - 600)))
    app.flush()
    checked = dynsim("status", "--check", "--json", *app.where, status=1)
    assert 600 <= json.loads(checked.stdout)["lag_seconds"] < 700
    assert "a query would not be answered" in checked.stderr
    assert "Lag: 6" in dynsim("status", *app.where).stdout


def test_only_a_running_app_is_suggested_for_one_with_no_worker(app, caplog):
    worker = app.start().ready()
    near = Client(app.where[1], app_id=app.id + "x")
    near.warn_if_no_worker()
    assert f"did you mean --app-id {app.id}?" in caplog.text
    worker.stop()
    caplog.clear()
    near.warn_if_no_worker()
    assert "no worker is running" in caplog.text
    assert "did you mean" not in caplog.text


def test_events_that_are_gone_before_an_app_reads_them_are_warned_of(app, dynsim):
    app.send([(user, 1, 1) for user in range(30)])
    app.cluster.expire(app.topic("events"))
    app.send([("ada", 1, 1)])
    loss = f"{app.topic('events')} has lost its oldest records"
    worker = app.start()
    assert app.users() == ["ada"]
    for said in (worker.log, dynsim("status", *app.where).stderr):
        assert re.search(f"warning.* {loss}.* up to 30 of the 31 ", said)
    worker.stop()
    app.cluster.expire(app.topic("events"))
    (warning,) = json.loads(dynsim("status", "--json", *app.where).stdout)["warnings"]
    assert "up to 30 of" in warning  # ada's event was read before it went
    question = dynsim("reset", *app.where, status=2).stderr
    assert re.search(f"{loss}.* 31 of the 31 .*cannot be read again\\?", question, re.DOTALL)
    assert loss not in dynsim("reset", "--start-from", "latest", *app.where, status=2).stderr


def test_public_topics_hold_only_codecs_that_every_client_reads(app, dynsim, tmp_path):
    (tmp_path / "likes.csv").write_text("user,item\n" + "".join(f"u{n},1\n" for n in range(200)))
    app.start()
    app.produce(b"bad" * 1000)
    dynsim("send", "likes.csv", *app.where)
    app.ask("watch")
    app.ask("all-neighbors")
    app.ask("forget", user="u0")  # which makes a checkpoint
    for name in ("events", "pairs", "neighbors", "dead-letters"):
        assert codecs_in(app, name) in ({"uncompressed"}, {"gzip"})
    assert "lz4" in codecs_in(app, "changelog")


def codecs_in(app, name):
    """A client says them only in its debug log."""
    log = logging.getLogger(app.topic(name))
    log.addHandler(lines := logging.handlers.BufferingHandler(10**6))
    log.setLevel(logging.DEBUG)
    debug = {"debug": "fetch,msg", "log_level": 7, "logger": log}
    Cluster(app.where[1], debug).read_all(app.topic(name))
    said = "\n".join(each.getMessage() for each in lines.buffer)
    return set(re.findall(r"aborted msgsets, (\w+)\)", said))
