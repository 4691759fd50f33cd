"""Avro, JSON Schema and Protobuf, through a Schema Registry."""

import base64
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


# As Confluent's registry prints the schemas of generated classes, and of its Connect converter.
SPELT_OUT_MAP = """syntax = "proto3";
package io.confluent.shop;
message Outer {
  repeated TagsEntry tags = 1;
  message TagsEntry {
    option map_entry = true;
    string key = 1;
    string value = 2;
  }
  message Like { int64 user = 1; int64 item = 2 [(confluent.field_meta).doc = "a song"]; }
  message Decoy { int64 item = 1; int64 user = 2; }
}"""
SHORT_MAP = """syntax = "proto3";
message Outer {
  map<string, string> tags = 1;
  message Decoy { int64 item = 1; int64 user = 2; }
  message Like { int64 user = 1; int64 item = 2; map<string, int32> counts = 3; }
}"""
ENVELOPE = """syntax = "proto3";
package shop.public.likes;
import "confluent/type/decimal.proto";
message Envelope {
  Value before = 1;
  Value after = 2;
  string op = 3;
  message Value {
    int32 user_id = 1 [(confluent.field_meta) = {
      params: [
        {
          key: "connect.type",
          value: "int16"
        }
      ]
    }];
    confluent.type.Decimal item_id = 2 [(confluent.field_meta) = {
      params: [{ key: "precision", value: "10" }, { key: "scale", value: "0" }]
    }];
    int64 deleted_at = 3;
    bool is_deleted = 4;
    bytes deleted_by = 5;
  }
}"""


@pytest.mark.parametrize("text", [SPELT_OUT_MAP, SHORT_MAP])
def test_protobuf_types_are_counted_as_the_text_shows_them(url, register, text):
    frame = register(text, "PROTOBUF")[0] + b"\4\0\2"  # the path [0, 1]
    assert read(url, frame + b"\x08\7\x10\x2a") == [("7", "42", 1, NOW)]


@pytest.mark.parametrize(
    ("column", "deleted"),
    [("deleted_at", b"\x18\5"), ("is_deleted", b"\x20\1"), ("deleted_by", b"\x2a\1x")],
)
def test_a_null_that_protobuf_sends_as_zero_leaves_the_row_live(
    url, register, column, deleted, caplog
):
    frame, live = register(ENVELOPE, "PROTOBUF")[0] + b"\0", b"\x08\7\x12\3\x0a\1\x2a"
    mapping = {"event_format": "debezium", "op_field": column, "add_values": ("",)}

    def change(op, before, after):
        rows = ((b"\x0a", before), (b"\x12", after))
        return frame + b"".join(t + bytes([len(r)]) + r for t, r in rows if r) + b"\x1a\1" + op

    assert read(url, change(b"c", None, live), **mapping) == [("7", "42", 1, NOW)]
    assert read(url, change(b"c", None, live + deleted), **mapping) == []
    assert read(url, change(b"u", live, live + deleted), **mapping) == [("7", "42", -1, NOW)]
    assert read(url, change(b"u", live + deleted, live), **mapping) == [("7", "42", 1, NOW)]
    if column != "deleted_by":
        assert read(url, change(b"c", None, live), **mapping, remove_values=("0",)) == []
        assert "Protobuf sends both as 0" in caplog.text


def test_protobuf_that_only_the_registry_can_compile():
    text = 'syntax = "proto3"; message Like { int64 user = 1 [(pii) = true]; int64 item = 2; }'
    file = descriptor_pb2.FileDescriptorProto(name="default", syntax="proto3")
    fields = file.message_type.add(name="Like").field
    for number, name in enumerate(["user", "item"], 1):
        fields.add(name=name, number=number, type="TYPE_INT64", label="LABEL_OPTIONAL")
    with StandIn().serving() as server:
        server.schemas["1"] = {"schema": text, "schemaType": "PROTOBUF"}
        with pytest.raises(InputError, match=r"cannot be read.*pii"):
            read(server.url, value := b"\0\0\0\0\1\0\x08\7\x10\x2a")
        server.descriptors[text] = base64.b64encode(file.SerializeToString()).decode()
        assert read(server.url, value) == [("7", "42", 1, NOW)]


def test_avro_whose_top_level_is_a_union_of_references(url, register):
    unlike = record("c.Unlike", op="string", user="string", item="long")
    kinds = [record("c.Like", user="string", item="long"), unlike]
    frame, _ = register(
        [each["name"] for each in kinds],
        references=[register(each, name=each["name"])[1] for each in kinds],
    )
    assert read(url, frame + b"\0" + avro(LIKE, user="a", item=1)) == [("a", "1", 1, NOW)]
    body = b"\2" + avro(unlike, op="remove", user="a", item=1)
    assert read(url, frame + body) == [("a", "1", -1, NOW)]


@pytest.mark.parametrize(
    "spoilt",
    [
        {"type": "string", "default": None},
        {"type": "bytes", "default": 0, "aliases": "old"},
        {"type": {"type": "bytes", "logicalType": "decimal", "precision": 2, "scale": 5}},
        {"type": {"type": "bytes", "logicalType": "decimal", "precision": "ten", "scale": "x"}},
        {"type": {"type": "fixed", "name": "F", "size": 2, "logicalType": "decimal"}},
    ],
)
def test_avro_with_a_fault_in_a_field_that_is_not_read(url, register, spoilt):
    frame, _ = register(LIKE | {"fields": [*LIKE["fields"], {"name": "extra", **spoilt}]})
    assert read(url, frame + avro(LIKE, user="a", item=1) + b"\2\xff") == [("a", "1", 1, NOW)]


def test_an_avro_decimal_is_not_rounded_to_its_precision(url, register):
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 2}
    frame, _ = register(record(user="string", item=decimal))
    assert read(url, frame + b"\2a\4\x30\x39") == [("a", "12345", 1, NOW)]
    with pytest.raises(InputError, match="user"):
        read(url, frame + b"\2\xff\2\1")
