"""Events from other people's producers, in their own shapes."""

import io
import json
import shutil
import subprocess
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import fastavro
import pytest

from dynsim.local.jars import java_command
from tests.support.kafka import wait_until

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


AVRO = {
    "type": "record",
    "name": "Like",
    "fields": [{"name": "user", "type": "string"}, {"name": "item", "type": "long"}],
}
GUID = uuid.UUID(int=7)
SCHEMAS = {
    "/schemas/ids/1": {"schema": json.dumps(AVRO)},
    f"/schemas/guids/{GUID}": {"schema": json.dumps(AVRO)},
    "/schemas/ids/2": {"schema": "{}", "schemaType": "JSON"},
    "/schemas/ids/3": {"schema": 'syntax = "proto3";', "schemaType": "PROTOBUF"},
}


class Registry(BaseHTTPRequestHandler):
    """A stand-in that serves the registry's two lookups, after the failures that it is given."""

    def do_GET(self):
        schema = SCHEMAS.get(self.path.partition("?")[0])
        status, body = (200, schema) if schema else (404, {"error_code": 40403, "message": "none"})
        if not schema and "guids" in self.path:
            body["error_code"] = 404  # as a registry from before GUIDs answers
        body = json.dumps(body).encode()
        if self.server.failures:
            status, body = self.server.failures.pop()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def avro(user, item):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, AVRO, {"user": user, "item": item})
    return out.getvalue()


def test_schema_registry_framing_and_a_registry_that_is_down(app):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Registry, bind_and_activate=False)
    server.server_bind()  # it has its port, and refuses connections until it is activated
    server.failures = [
        (503, b"busy"),
        (200, b"<html>maintenance</html>"),
        *[(404, b"no route")] * 2,
    ]
    worker = app.start(
        "--schema-registry-url", f"http://ada:hunter2@127.0.0.1:{server.server_port}"
    )
    app.produce(b"\0\0\0\0\1" + avro("a", 1))
    app.produce(b"\1" + GUID.bytes + avro("a", 2))
    app.produce(avro("b", 1), headers={"__value_schema_id": b"\1" + GUID.bytes})
    app.produce(b'\0\0\0\0\2{"user": "b", "item": 2}')
    app.produce({"user": "b", "item": 3})
    bad = [b"\0\0\0\0\1\xff", b"\0\0\0\0\3\0", b"\0\0\0\0\x09{}", b"\0\0", b"\1" * 30]
    for value in bad:
        app.produce(value)
    query = app.submit(threshold=0.1)
    worker.wait_for_log("cannot reach the Schema Registry")
    server.server_activate()
    threading.Thread(target=server.serve_forever, daemon=True).start()
    try:
        wait_until(lambda: not server.failures, "the retries")
        assert app.answer(query).scores == {("a", "b"): 2 / 3}
        assert sorted(letter.value() for letter in app.dead_letters()) == sorted(bad)
        assert "hunter2" not in worker.log
    finally:
        server.shutdown()
        server.server_close()
