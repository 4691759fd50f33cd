"""Events from other people's producers, in their own shapes."""

import json
import shutil
import subprocess

import pytest

from dynsim.local.jars import java_command

CODECS = ("gzip", "snappy", "lz4", "zstd")


def send_with_client(app, codec, lines):
    producer = app.cluster.producer(**{"compression.type": codec})
    for line in lines:
        producer.produce(app.topic("events"), line)
    assert producer.flush(60) == 0


def send_with_java(app, codec, lines):
    tool = java_command("org.apache.kafka.tools.ConsoleProducer", "-XX:TieredStopAtLevel=1")
    options = [
        "--bootstrap-server",
        app.where[1],
        "--topic",
        app.topic("events"),
        "--compression-codec",
        codec,
    ]
    subprocess.run([*tool, *options], input="\n".join(lines), text=True, check=True, timeout=120)


def send_with_kcat(app, codec, lines):
    if not shutil.which("kcat"):
        pytest.skip("KCAT WAS NOT TESTED: it is not installed")
    options = ["-b", app.where[1], "-t", app.topic("events"), "-X", f"compression.codec={codec}"]
    subprocess.run(
        ["kcat", "-P", *options], input="\n".join(lines), text=True, check=True, timeout=60
    )


@pytest.mark.slow
@pytest.mark.usefixtures("java")
@pytest.mark.parametrize("send", [send_with_client, send_with_java, send_with_kcat])
def test_every_codec_from_every_producer(app, send):
    app.start()
    for codec in CODECS:
        send(app, codec, [json.dumps({"user": codec, "item": item}) for item in range(500)])
    sizes = {
        (m["size_a"], m["size_b"], m["intersection"])
        for m in app.ask("compare", users=CODECS).messages
    }
    assert sizes == {(500, 500, 500)}


def test_a_debezium_follows_table(make_app):
    app = make_app("--event-format", "debezium")
    worker = app.start()

    def change(op, before, after):
        rows = [
            pair and {"id": 9, "follower_id": pair[0], "followee_id": pair[1]}
            for pair in (before, after)
        ]
        payload = {"before": rows[0], "after": rows[1], "source": {"ts_ms": 10**12}, "op": op}
        key = json.dumps({"follower_id": (after or before)[0]})
        app.produce({"schema": {}, "payload": payload}, key)
        if op == "d":
            app.produce(None, key)

    for pair in [(1, 10), (1, 11), (1, 12), (2, 10), (2, 13)] * 2:  # a repeated snapshot
        change("r", None, pair)
    change("u", (2, 13), (2, 11))
    change("d", (1, 12), None)
    change("d", (2, 10), None)
    change("c", None, (2, 10))
    change("d", (0, 0), None)
    assert app.ask(threshold=0.1).scores == {("1", "2"): 1}
    (letter,) = app.dead_letters()
    assert b"REPLICA IDENTITY FULL" in dict(letter.headers())["dynsim.reason"]
    app.produce({"source": {}, "op": "t"})
    app.flush()
    assert "truncated" in worker.refusal()


def test_a_compacted_topic_keyed_by_user_and_item(make_app):
    app = make_app("--null-is-remove", "--key-separator", "/")
    app.cluster.configure(app.topic("events"), {"cleanup.policy": "compact"})
    app.start()
    for key, value in [("ada/1", {}), ("bob/1", {}), ("bob/2", {}), ("bob/3", {}), ("bob/2", None)]:
        app.produce(value, key)
    assert app.ask(threshold=0.1).scores == {("ada", "bob"): 0.5}
