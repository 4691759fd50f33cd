import json
import subprocess
import sys
from pathlib import Path

import pytest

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
    assert "unknown" not in dynsim("forget", "ada", *app.where).stderr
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
    assert app.ask("users").done["status"] == "complete"
    assert "open transaction" not in dynsim("status", *app.where).stdout
