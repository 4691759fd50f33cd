"""Avro, JSON Schema and Protobuf, through a Schema Registry."""

import io
import json
import os
import struct
import uuid
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, timestamp_pb2

from dynsim.errors import InputError
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder
from dynsim.kafka.registry import Registry
from tests.support.kafka import wait_until
from tests.support.messages import message
from tests.support.registry import StandIn

NOW = 10**12


def record(name="Like", **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }


LIKE = record(user="string", item="long")
ACTOR = 'syntax = "proto3"; package people; message Actor { uint64 id = 1; }'
PLAY = """syntax = "proto3";
package plays;
import "people.proto";
import "google/protobuf/timestamp.proto";
message Other { int32 x = 1; }
message Outer {
  enum Op { ADD = 0; REMOVE = 1; }
  message Play {
    people.Actor who = 1;
    int64 item = 2;
    Op op = 3;
    google.protobuf.Timestamp ts = 4;
    repeated string tags = 5;
    int64 seconds = 6;
  }
}"""


def avro(schema, **values):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, values)
    return out.getvalue()


@pytest.fixture
def url():
    if real := os.environ.get("TEST_REGISTRY_URL"):
        yield real
        return
    with StandIn().serving() as server:
        yield server.url


@pytest.fixture
def register(url):
    """Gives the frame of a message with this schema, and a reference to it."""
    client = SchemaRegistryClient({"url": url})

    def register(source, kind="AVRO", references=(), name=""):
        text, subject = source if isinstance(source, str) else json.dumps(source), uuid.uuid4().hex
        number = client.register_schema(subject, Schema(text, kind, list(references)))
        return struct.pack(">bI", 0, number), SchemaReference(name, subject, 1)

    return register


def read(url, value, **mapping):
    decoder = MessageDecoder(FieldMapping(**mapping), 1000, Registry(url, {"timeout": "10"}))
    return [tuple(event) for event in decoder.events(message(value, timestamp=(1, NOW)))]


def test_avro_with_logical_types(url, register):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2}
    until, ts = ({"type": "long", "logicalType": "timestamp-millis"} for _ in range(2))
    schema = record(user=decimal, item="float", until=until, ts=ts)
    frame, values = register(schema)[0], {"user": Decimal(7), "until": 2**63 - 1, "ts": NOW - 5}
    assert read(url, frame + avro(schema, item=42, **values)) == [("7", "42", 1, NOW - 5)]
    with pytest.raises(InputError, match="rounded"):
        read(url, frame + avro(schema, item=2**24 + 1, **values))


def test_avro_that_refers_to_another_schema(url, register):
    actor = record("Actor", id="long")
    frame, _ = register(
        record(who="Actor", item="long"), references=[register(actor, name="Actor")[1]]
    )
    body = avro(record(who=actor, item="long"), who={"id": 7}, item=42)
    assert read(url, frame + body, user_field="who.id") == [("7", "42", 1, NOW)]


def test_json_schema_and_a_schema_that_is_not_there(url, register):
    frame, _ = register({"$schema": "http://json-schema.org/draft-07/schema#"}, "JSON")
    assert read(url, frame + b'{"user": 7, "item": 42}') == [("7", "42", 1, NOW)]
    with pytest.raises(InputError, match="does not have this schema"):
        read(url, b"\0\1\2\3\4{}")


def test_protobuf_as_text_with_imports_and_nested_messages(url, register):
    people = register(ACTOR, "PROTOBUF", name="people.proto")[1]
    frame = register(PLAY, "PROTOBUF", [people])[0] + b"\4\2\0"  # the path [1, 0]
    who, time = (
        b"\x0a\2\x08\7",
        timestamp_pb2.Timestamp(seconds=10**9 - 1, nanos=5 * 10**6).SerializeToString(),
    )
    whole = who + b"\x10\x2a" + b"\x18\1" + b"\x22" + bytes([len(time)]) + time + b"\x2a\1x"
    assert read(url, frame + whole, user_field="who.id") == [("7", "42", -1, NOW - 995)]
    assert read(url, frame + who, user_field="who.id", time_field="seconds") == [("7", "0", 1, NOW)]
    for bad, cause in [
        (frame, "user"),
        (frame + b"\xff", "not match"),
        (frame[:5] + b"\2\x10", "no such"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(url, bad, user_field="who.id")


def test_protobuf_from_confluents_serializer_through_a_worker(url, app):
    file = descriptor_pb2.FileDescriptorProto(name="like.proto", package="shop", syntax="proto3")
    fields = file.message_type.add(name="Like").field
    fields.add(name="user", number=1, type="TYPE_STRING", label="LABEL_OPTIONAL")
    fields.add(name="item", number=2, type="TYPE_INT64", label="LABEL_OPTIONAL")
    (pool := descriptor_pool.DescriptorPool()).Add(file)
    like = message_factory.GetMessageClass(pool.FindMessageTypeByName("shop.Like"))
    client = SchemaRegistryClient({"url": url})
    serialize = ProtobufSerializer(like, client, {"subject.name.strategy.type": "TOPIC"})
    context = SerializationContext(app.topic("events"), MessageField.VALUE)
    for user, item in [("a", 0), ("a", 1), ("b", 0)]:
        app.produce(serialize(like(user=user, item=item), context), user)
    app.start("--schema-registry-url", url, environment={"DYNSIM_REGISTRY_MAX_RETRIES": "1"})
    assert app.ask(threshold=0.1).scores == {("a", "b"): 0.5}


def test_a_schema_in_a_context_is_found_by_its_subject():
    with StandIn().serving() as server:
        server.schemas["1"] = {"schema": json.dumps(record(item="string", user="long"))}
        server.in_context["topic-value", "1"] = {"schema": json.dumps(LIKE)}
        assert read(server.url, b"\0\0\0\0\1" + avro(LIKE, user="a", item=1))[0][:2] == ("a", "1")


def test_a_setting_that_must_be_a_number():
    with pytest.raises(InputError, match="timeout must be a number, not 'soon'"):
        Registry("http://127.0.0.1:1", {"timeout": "soon"})


def test_each_framing_and_a_registry_that_is_down(app):
    server, guid = StandIn(), uuid.UUID(int=1).bytes
    server.schemas = {
        "1": {"schema": json.dumps(LIKE)},
        "2": {"schema": "{}", "schemaType": "JSON"},
        "3": {"schema": "not a schema", "schemaType": "PROTOBUF"},
    }
    server.failures = [
        (503, b"busy"),
        (200, b"<html>maintenance</html>"),
        *[(404, b"no route")] * 3,
    ]
    worker = app.start("--schema-registry-url", server.url.replace("//", "//ada:hunter2@"))
    app.produce(b"\0\0\0\0\1" + avro(LIKE, user="a", item=1))
    app.produce(b"\1" + guid + avro(LIKE, user="a", item=2))
    app.produce(avro(LIKE, user="b", item=1), headers={"__value_schema_id": b"\1" + guid})
    app.produce(b'\0\0\0\0\2{"user": "b", "item": 2}')
    app.produce({"user": "b", "item": 3})
    bad = [b"\0\0\0\0\1\xff", b"\0\0\0\0\3\0", b"\0\0\0\0\x09{}", b"\0\0", b"\1" * 30]
    for value in bad:
        app.produce(value)
    query = app.submit(threshold=0.1)
    worker.wait_for_log("cannot reach the Schema Registry")
    with server.serving():
        wait_until(lambda: not server.failures, "the retries")
        assert app.answer(query).scores == {("a", "b"): 2 / 3}
        assert sorted(letter.value() for letter in app.dead_letters()) == sorted(bad)
        assert "hunter2" not in worker.log
