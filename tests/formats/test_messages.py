import json
import random

import msgpack
import pytest

from dynsim.core.events import EventBatch, pack
from dynsim.errors import InputError
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder
from tests.support.messages import encoded, message, read

ADD, REMOVE = ("7", "42", 1), ("7", "42", -1)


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


def test_the_reader_of_flat_json_agrees_with_the_general_one_or_declines():
    rng, mapping = random.Random(0), FieldMapping(remove_values=("5",), ignore_values=("skip",))
    decoder = MessageDecoder(mapping, None)
    flat = decoder._fast_path._flat
    ids = ["7", '"7"', '"07"', "-7", "0", '"é"', '"a b"', "9" * 18, '"\x7f"']
    odd = ["-0", "07", "7.0", "7e1", "9" * 19, '""', r'"\u0037"', "null", "-", f'"{"x" * 1025}"']
    ops = ['"add"', '"remove"', '"clear"', '""', "-1", '"-1"', "5", '"skip"']
    noise = [b"\0", b"\n", b" ", b"\xff", b"\xed\xa0\x80", b"\\", b'"', b",", b"}", b"\x0b", b""]

    def value():
        names = ["user", "item", *rng.choices(["op", "ts", "user", "User"], k=rng.randrange(3))]
        texts = [
            rng.choice(ops if n == "op" else odd if rng.random() < 0.05 else ids) for n in names
        ]
        fields = [
            f'"{name}":{" " * rng.randrange(2)}{t}' for name, t in zip(names, texts, strict=True)
        ]
        data = f"{{{','.join(rng.sample(fields, len(fields)))}}}".encode()
        if rng.random() < 0.3:
            at = rng.randint(0, len(data))
            data = data[:at] + rng.choice([*noise, b"\0" + data]) + data[at + rng.randrange(2) :]
        return data

    taken = 0
    for _ in range(10_000):
        values = [value() for _ in range(rng.randint(1, 2))]
        try:
            batch = flat.batch(values)
        except ValueError:
            continue
        if batch is not None:
            events = [event for each in values for event in decoder.events(message(each))]
            assert pack(batch, 0, 1) == pack(EventBatch.of(events), 0, 1), values
            taken += 1
    assert 3000 < taken < 9000
    whole = b'{"user":1,"item":2}'
    assert flat.batch([whole + b"\0" + whole[:9], whole[9:]]) is None


@pytest.mark.parametrize("nothing", [b"", None])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_message_with_no_value_does_not_spoil_its_run(nothing, place):
    run = [message(encoded({"user": user, "item": 1})) for user in ("ada", "bob")]
    run.insert(place, message(nothing))
    (decoded,) = MessageDecoder(FieldMapping(), None).decode(run)
    assert list(decoded.batch.users) == ["ada", "bob"]
    assert [sent for sent, _ in decoded.rejected] == [run[place]]


def test_an_op_value_from_a_shell_that_is_not_utf8_leaves_the_others_working():
    decoder = MessageDecoder(FieldMapping(remove_values=("supprim\udce9", "drop")), None)
    (decoded,) = decoder.decode([message(encoded({"user": 1, "item": 2, "op": "drop"}))])
    assert decoded.batch.ops.tolist() == [-1]


def test_a_whole_float_is_an_id_unless_its_type_may_have_rounded_it():
    assert read({"user": 7.0, "item": "42.0"}) == [("7", "42.0", 1)]
    large = {"user": 7.0, "item": 2.0**24, "x": 0xCA}
    assert read(msgpack.packb(large)) == [("7", "16777216", 1)]
    for rounded in (msgpack.packb(large, use_single_float=True), large | {"item": 2.0**53}):
        with pytest.raises(InputError, match="rounded"):
            read(rounded)
