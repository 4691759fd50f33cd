"""Debezium's change events. tests/service/test_postgres.py has them from the real connector."""

import json
import uuid

import pytest

from dynsim import SimilarityIndex
from dynsim.errors import DynsimError, InputError
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder
from dynsim.formats.records import RecordReader
from tests.support import files
from tests.support.messages import message, read

ADD, REMOVE = ("7", "42", 1), ("7", "42", -1)
ROW, MOVED = {"id": 1, "user_id": 7, "item_id": 42}, {"id": 1, "user_id": 7, "item_id": 43}
KEY = {"user_id": 7, "item_id": 42}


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


NOW, DAY = 10**12, 86_400_000
PRIMARY_KEY = {"user_id": 7, "id": 1}


def follow(changes, key=None, **mapping):
    """The events of several changes, with their times, as one worker reads them."""
    decoder = MessageDecoder(FieldMapping(event_format="debezium", **mapping), DAY)
    sent = (message(change, key, timestamp=(1, NOW)) for change in changes)
    return [tuple(event) for each in sent for event in decoder.events(each)]


def test_a_change_counts_after_those_before_it_whatever_their_times():
    row, index = ROW | {"ts": NOW - DAY}, SimilarityIndex(expire_after="9d")
    changes = [envelope("r", None, row), envelope("d", row), envelope("c", None, row)]
    decoder = MessageDecoder(FieldMapping(event_format="debezium"), DAY)
    for change, held in zip(changes, [True, False, True], strict=True):
        (decoded,) = decoder.decode([message(change, timestamp=(1, NOW))])
        index.apply(decoded.batch)
        assert (7 in index) == held


def test_an_update_of_the_time_moves_the_expiry():
    old, new = ROW | {"seen": NOW - DAY}, ROW | {"seen": NOW - 1}
    assert follow([envelope("u", old, new)], time_field="seen") == [(*ADD, NOW - 1)]
    unknown = follow([envelope("u", None, new)], KEY, time_field="seen")
    assert unknown == [(*REMOVE, NOW), (*ADD, NOW - 1)]
    counting = MessageDecoder(
        FieldMapping(event_format="debezium", time_field="seen"), DAY, min_count=2
    )
    assert len(counting.events(message(envelope("u", None, new), KEY, timestamp=(1, NOW)))) == 1
    assert follow([envelope("u", new, old)], time_field="seen") == [
        (*REMOVE, NOW),
        (*ADD, NOW - DAY),
    ]
    assert (
        follow([envelope("u", new, new)], time_field="seen")
        == follow([envelope("u", old, new)])
        == []
    )


def test_where_a_rows_time_comes_from():
    def time_of(row, **mapping):
        return follow([envelope("c", None, ROW | row)], **mapping)[0][3]

    assert time_of({"ts": 11_000}) == time_of({"ts": 11_000 * DAY * 1000}) == 11_000 * DAY
    assert (
        time_of({"ts": 11_000}, time_field="")
        == time_of({"ts": None})
        == time_of({"date": 5})
        == NOW
    )
    with pytest.raises(InputError, match=r"'craeted_at' is not among .*'created_at'"):
        time_of({"created_at": 5}, time_field="craeted_at")


def test_decimal_ids():
    decimal = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
    after = {"field": "after", "name": "Value", "fields": [{"field": "user_id", **decimal}]}
    row = {"user_id": "Arw=", "item_id": {"scale": 1, "value": "AaQ="}}
    change = envelope("c", None, row)
    assert read({"schema": {"fields": [after]}, "payload": change}, event_format="debezium") == [
        ADD
    ]
    assert read(wrapped(change), event_format="debezium") == [("Arw=", "42", 1)]  # it is text
    with pytest.raises(InputError, match=r"decimal\.handling\.mode=string"):
        read(change, event_format="debezium")


def test_mongodb_ids():
    document = {"_id": {"$oid": "1"}, "userId": {"$oid": "65a1"}, "itemId": {"$numberLong": "42"}}
    document["ts"] = {"$date": NOW - 5}
    assert follow([envelope("c", None, json.dumps(document))]) == [("65a1", "42", 1, NOW - 5)]


@pytest.mark.parametrize(
    "blank", [0, None, "0.00", {"scale": 0, "value": "AA=="}, str(uuid.UUID(int=0))]
)
def test_a_stand_in_beside_half_of_a_key_is_not_taken_for_an_item(blank):
    partial = ROW | {"item_id": blank, "status": "a default", "created_at": 0}
    for key in (PRIMARY_KEY, {"user_id": 7}, None):
        with pytest.raises(InputError, match="REPLICA IDENTITY FULL"):
            follow([envelope("c", None, ROW), envelope("d", partial)], key)


@pytest.mark.parametrize(
    ("row", "key", "how"),
    [
        ({"id": 1, "user_id": 0, "item_id": 0}, {"user_id": 0}, "seen"),
        ({"id": 1, "user_id": 0, "item_id": 0}, {"user_id": 0}, "told"),
        ({"user_id": 0, "item_id": 0}, {"user_id": 0, "item_id": 0}, ""),
        (ROW | {"item_id": 0}, {"id": 1}, ""),
        (ROW | {"item_id": 0}, {"user_id": 7, "item_id": 0}, ""),
        (ROW | {"item_id": 0, "created_at": NOW}, PRIMARY_KEY, ""),
        (ROW | {"item_id": 0, "created_at": NOW}, {"user_id": 7}, ""),
    ],
)
def test_a_true_zero_can_be_deleted(row, key, how):
    changes = [envelope("r", None, row)] * (how == "seen") + [envelope("d", row)]
    assert follow(changes, key, full_old_rows=how == "told")[-1] == (
        str(row["user_id"]),
        "0",
        -1,
        NOW,
    )


@pytest.mark.parametrize(
    ("mapping", "live", "gone"),
    [
        ({"remove_values": ("deleted",)}, "active", "Deleted"),
        ({"remove_values": ("true",)}, False, True),
        ({"remove_values": ("t",)}, False, True),
        ({"remove_values": ("true",)}, 0, 1),
        ({"add_values": ("active",), "ignore_values": ("t",)}, "active", "deleted"),
        ({"add_values": ("",)}, None, "2024-01-01T00:00:00Z"),
        ({"add_values": ("a",), "remove_values": ("b",)}, "a", "b"),
    ],
)
def test_a_soft_delete(mapping, live, gone):
    def ops(op, before, after, key=None):
        events = follow([envelope(op, before, after)], key, op_field="status", **mapping)
        return [event[2] for event in events]

    live, gone = ROW | {"status": live}, ROW | {"status": gone}
    assert [ops("r", None, live), ops("r", None, gone)] == [[1], []]
    assert [
        ops("u", live, gone),
        ops("u", gone, live),
        ops("u", live, live),
        ops("u", gone, gone),
    ] == [[-1], [1], [], []]
    assert [ops("d", live, None), ops("d", gone, None)] == [[-1], []]  # another row may be live
    assert [
        ops("u", None, gone, KEY),
        ops("u", None, live, KEY),
        ops("d", KEY | {"id": 0, "status": ""}, None, KEY),
    ] == [
        [-1],
        [1],
        [-1],
    ]
    assert ops("d", gone, None, KEY) == []
    assert read(gone, event_format="debezium-unwrapped", op_field="status", **mapping) == [REMOVE]
    with pytest.raises(InputError, match="'status' is not among"):
        ops("c", None, ROW)


def test_a_delete_that_shows_only_its_key_and_defaults_removes():
    before = KEY | {"status": "", "source": "a default"}
    events = follow([envelope("d", before)], KEY, op_field="status", add_values=("active",))
    assert events == [(*REMOVE, NOW)]


def test_a_row_with_a_null_item_links_nothing():
    empty = ROW | {"item_id": None}
    changes = [
        envelope("u", ROW, empty),
        envelope("u", empty, ROW),
        envelope("c", None, empty),
        envelope("d", empty),
    ]
    assert follow(changes, {"user_id": 7}) == [(*REMOVE, NOW), (*ADD, NOW)]
    with pytest.raises(InputError, match="whole change events"):
        read(empty, event_format="debezium-unwrapped")


def test_a_time_in_the_primary_key_does_not_vouch_for_a_stand_in():
    with pytest.raises(InputError, match="REPLICA IDENTITY FULL"):
        follow([envelope("d", {"user_id": 7, "item_id": 0, "created_at": NOW})], {"user_id": 7})


def test_a_doubt_about_a_table_is_logged_and_stops_nothing():
    doubts, row = [], {"user_id": 7, "target": 42, "note": ""}
    mapping = FieldMapping(event_format="debezium", remove_values=("deleted",))
    (event,) = RecordReader(mapping, doubts.append).events(envelope("c", None, row), None, None)
    assert (event[:3], [doubt.split()[-1] for doubt in doubts]) == (
        ADD,
        ["--item-field", "--op-field"],
    )
    own_ops = {"add_values": ("c", "r"), "remove_values": ("d",)}
    assert follow([envelope("d", ROW | {"action": "x"})], **own_ops) == [(*REMOVE, NOW)]


def test_a_file_of_changes():
    changes = [envelope("c", None, ROW), envelope("u", ROW, MOVED), {"op": "x", "source": {}}]
    text = "\n".join(map(json.dumps, changes))
    events, notes = files.read(text, {"event_format": "debezium"}, skip_bad_rows=True)
    assert (events, "skipped line 3" in notes) == ([ADD, REMOVE, ("7", "43", 1)], True)


def test_a_table_in_which_no_row_counts_is_warned_of():
    mapping = FieldMapping(event_format="debezium", op_field="deleted_at", add_values=("",))
    for first, expected in ((0, 1), (None, 0)):
        reader = RecordReader(mapping, (warnings := []).append)
        for deleted_at in [first, *[0] * 300]:
            reader.events(envelope("c", after=ROW | {"deleted_at": deleted_at}), None, None)
        assert len(warnings) == expected
        assert all("none of the first 100 rows counts" in each for each in warnings)
