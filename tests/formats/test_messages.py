import json
import random

import msgpack
import pytest
from confluent_kafka import Message

from dynsim.core.events import EventBatch, pack
from dynsim.errors import DynsimError, InputError
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder

ADD, REMOVE = ("7", "42", 1), ("7", "42", -1)
ROW, MOVED = {"id": 1, "user_id": 7, "item_id": 42}, {"id": 1, "user_id": 7, "item_id": 43}
KEY = {"user_id": 7, "item_id": 42}


def encoded(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def message(value, key=None, **more):
    return Message("topic", 0, 0, encoded(key), encoded(value), **more)


def read(value, key=None, **mapping):
    return [
        event[:3]
        for event in MessageDecoder(FieldMapping(**mapping), None).events(message(value, key))
    ]


def envelope(op, before=None, after=None):
    return {
        "before": before,
        "after": after,
        "source": {"schema": "public", "ts_ms": 10**12},
        "op": op,
    }


def wrapped(value):
    return None if value is None else {"schema": {"type": "struct"}, "payload": value}


@pytest.mark.parametrize("wrap", [lambda value: value, wrapped])
@pytest.mark.parametrize(
    ("value", "key", "events"),
    [
        (envelope("c", after=ROW), {"id": 1}, [ADD]),
        (envelope("r", after=ROW), None, [ADD]),
        (envelope("c", after=json.dumps(ROW)), None, [ADD]),
        (envelope("d", ROW), {"id": 1}, [REMOVE]),
        (envelope("d"), KEY, [REMOVE]),
        (envelope("u", ROW, MOVED), {"id": 1}, [REMOVE, ("7", "43", 1)]),
        (envelope("u", ROW, ROW), {"id": 1}, []),
        (envelope("u", None, ROW), KEY, []),
        (envelope("m"), None, []),
        (None, KEY, []),
        (ROW | {"__deleted": "false"}, None, [ADD]),
        (ROW | {"__deleted": "true"}, None, [REMOVE]),
        (ROW | {"__deleted": True}, None, [REMOVE]),
    ],
)
def test_debezium(value, key, events, wrap):
    assert read(wrap(value), wrap(key), event_format="debezium") == events


@pytest.mark.parametrize("null", [None, b"null", {"schema": {}, "payload": None}])
def test_unwrapped_debezium(null):
    assert read(ROW, KEY, event_format="debezium-unwrapped") == [ADD]
    assert read(null, KEY, event_format="debezium-unwrapped") == [REMOVE]
    with pytest.raises(InputError, match="rewrite"):
        read(null, {"id": 1}, event_format="debezium-unwrapped")
    with pytest.raises(InputError, match="debezium-unwrapped"):
        read(ROW, KEY, event_format="debezium")


@pytest.mark.parametrize("op", "du")
@pytest.mark.parametrize(
    "before",
    [
        None,
        {"id": 1},
        {"user_id": 0, "item_id": 0},
        {"user_id": 7, "item_id": ""},
        ROW | {"item_id": "__debezium_unavailable_value"},
    ],
)
def test_a_change_with_no_usable_old_row_gives_the_remedy(op, before):
    with pytest.raises(InputError, match="REPLICA IDENTITY FULL"):
        read(envelope(op, before, ROW), {"id": 1}, event_format="debezium")


def test_a_truncate_stops_the_worker_unless_ignored():
    with pytest.raises(DynsimError, match="truncated") as raised:
        read(envelope("t"), event_format="debezium")
    assert not isinstance(raised.value, InputError)
    assert read(envelope("t"), event_format="debezium", ignore_values=("t",)) == []


def test_ids_from_the_key():
    for key in (b"7", b'"7"', {"user": 7}, msgpack.packb({"user": 7})):
        assert read({"item": 42}, key, user_from_key=True) == [ADD]
    assert read(None, {"user": 7, "item": 42}, null_is_remove=True) == [REMOVE]
    assert read(None, b"7:42", null_is_remove=True, key_separator=":") == [REMOVE]
    assert read({}, b"7:42", null_is_remove=True, key_separator=":") == [ADD]
    with pytest.raises(InputError, match="key is missing"):
        read({"item": 42}, user_from_key=True)
    with pytest.raises(InputError, match="--key-separator"):
        read(None, b"7", null_is_remove=True)


def test_times_come_from_the_event_or_else_from_kafka():
    decoder = MessageDecoder(FieldMapping(), future_margin=60_000)

    def time_of(ts, stamped=10**12):
        return decoder.events(message({"user": 1, "item": 1, "ts": ts}, timestamp=(1, stamped)))[
            0
        ].time

    assert (time_of(None), time_of(10**9 + 60)) == (10**12, 10**12 + 60_000)
    for arguments in ((10**9 + 61,), (None, 10**13), (10**10, 10**13)):
        with pytest.raises(InputError, match="future"):
            time_of(*arguments)


@pytest.mark.parametrize("encode", [encoded, msgpack.packb])
def test_nesting_is_limited(encode):
    def rejections(depth):
        value = {"user": 1, "item": 1, "deep": json.loads("[" * depth + "]" * depth)}
        (decoded,) = MessageDecoder(FieldMapping(), None).decode([message(encode(value))])
        return [reason for _, reason in decoded.rejected]

    assert (rejections(63), rejections(64)) == (
        [],
        ["the value is nested more than 64 levels deep"],
    )
    with pytest.raises(InputError, match="nested"):
        read((b"[" if encode is encoded else b"\x91") * 500_000)


def test_the_fast_path_agrees_with_the_general_reader_on_any_bytes():
    rng, decoder = random.Random(0), MessageDecoder(FieldMapping(remove_values=("Drop",)), None)
    odd = [None, "", "7", -1, 1, 2**63, 1.0, True, [], "clear", "Drop", " ADD", "é" * 600, "remove"]
    outcomes = set()
    for _ in range(6000):
        event = {"user": "ada", "item": 42} | {
            rng.choice(["user", "item", "op", "ts", "x"]): rng.choice(odd) for _ in range(2)
        }
        data = bytearray(
            rng.choice([encoded, msgpack.packb])(rng.choice([event, [event, event], []]))
        )
        if rng.random() < 0.3:
            data[rng.randrange(len(data))] = rng.randrange(256)
        sent = message(bytes(data))
        (decoded,) = decoder.decode([sent])
        try:
            expected = pack(EventBatch.of(decoder.events(sent)), 0, 1)
        except InputError:
            expected = None
        assert (None if decoded.rejected else pack(decoded.batch, 0, 1)) == expected, data
        outcomes.add(expected is None)
    assert outcomes == {True, False}


@pytest.mark.parametrize("nothing", [b"", None])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_message_with_no_value_does_not_spoil_its_run(nothing, place):
    run = [message(encoded({"user": user, "item": 1})) for user in ("ada", "bob")]
    run.insert(place, message(nothing))
    (decoded,) = MessageDecoder(FieldMapping(), None).decode(run)
    assert decoded.batch.users == ["ada", "bob"]
    assert [sent for sent, _ in decoded.rejected] == [run[place]]


def test_an_op_value_from_a_shell_that_is_not_utf8_leaves_the_others_working():
    decoder = MessageDecoder(FieldMapping(remove_values=("supprim\udce9", "drop")), None)
    (decoded,) = decoder.decode([message(encoded({"user": 1, "item": 2, "op": "drop"}))])
    assert decoded.batch.ops.tolist() == [-1]
