"""Shops' exports: each is read as it was meant, or with a warning whose advice works."""

import io
import json
import re
import shlex
import zipfile

import openpyxl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from dynsim.core.input.times import MAX_TIME, parse_time
from dynsim.errors import InputError
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder
from tests.support.files import adds, read
from tests.support.messages import message

MATRIX = "%%MatrixMarket matrix coordinate real general\n2 2 3\n1 1 5\n1 2 -1\n2 2 0\n"
HISTORY = "1\tU1\t2024-03-01\tN1 N2\n2\tU2\t2024-03-01\tN3\n"


def saved(rows, kind):
    out = io.BytesIO()
    if kind == "jsonl":
        return "".join(json.dumps(row) + "\n" for row in rows)
    if kind == "csv":
        return "\n".join(",".join(map(str, row)) for row in [rows[0], *map(dict.values, rows)])
    write = parquet.write_table if kind == "parquet" else feather.write_feather
    write(pa.Table.from_pylist(rows), out)
    return out.getvalue()


@pytest.mark.parametrize(
    ("header", "rival"),
    [
        ("Customer ID,Age,Item Purchased,Location", "Item Purchased"),
        ("user,Name,Lineitem sku,Location", "Lineitem sku"),
        ("user,title,Location ID,Product Code", "Product Code"),
        ("user,page,headline,ts", "headline"),
        ("username,song,genre,user email", "user email"),
        ("customer_id,location_id,variant_id,qty", "variant_id"),
        ("account_id,song,user_agent,ts", None),
        ("user,place,lat,lon", None),
        ("user,movieId,title,genre", None),
    ],
)
def test_a_vague_name_is_not_taken_in_silence(header, rival):
    notes = read(f"{header}\na,b,c,d\n")[1]
    assert (f"and not from {rival!r}" in notes) if rival else "warning" not in notes


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize(
    "removal",
    ["RemoveFromCart", "Product Removed", "REMOVEFROMWISHLIST", "item-unliked", "Un-Follow"],
)
def test_a_removal_is_warned_of_in_any_spelling_and_row(kind, removal):
    others = {f"trait {n}": f"Kind {n}" for n in range(5)}
    rows = [{"user": 1, "item": n, **others, "what": f"Step {n % 40}"} for n in range(1500)]
    assert "warning" not in read(saved(rows, kind))[1]
    rows.append(rows[0] | {"what": removal})
    assert "pass --op-field 'what'" in read(saved(rows, kind))[1]


def test_words_that_only_look_like_removals():
    names = ["Lana Del Rey", "Returning", "Unlikely", "Fun Star", "Delhi"]
    rows = [{"user": 1, "item": n, "by": name} for n, name in enumerate(names)]
    others = {
        "title": "Return of the Jedi",
        "Discount Amount": -5,
        "refundable": 1,
        "voided_at": "",
    }
    assert "warning" not in read(saved([row | others for row in rows], "csv"))[1]


@pytest.mark.parametrize(
    ("column", "kept", "gone"),
    [("is_returned", "0", "1"), ("Cancelled", "No", "Yes"), ("deleted_on", "", "2024-03-01")],
)
def test_the_hint_for_a_column_that_marks_removals_works(column, kept, gone):
    data = f"user,item,{column}\na,x,{kept}\nb,x,{gone}\n"
    flags = iter(shlex.split(re.search("pass (.*) if it does", read(data)[1])[1]))
    given = {flag[2:].replace("-", "_"): next(flags) for flag in flags}
    mapping = {name: (value,) if "values" in name else value for name, value in given.items()}
    assert read(data, mapping)[0] == [("a", "x", 1), ("b", "x", -1)]


def test_a_sign_does_not_hide_a_removal():
    data = "user,item,action,qty\na,x,add,1\na,x,remove,1\n"
    assert "--op-field 'action' in place of" in read(data, {"sign_field": "qty"})[1]


@pytest.mark.parametrize("kind", ["jsonl", "parquet"])
def test_each_line_of_an_order_has_its_own_sign(kind):
    lines = [{"sku": "a", "n": 2}, {"sku": "b", "n": -1}]
    rows = [{"user": 1, "lines": lines}, {"user": 2, "lines": None}]
    events, _ = read(saved(rows, kind), {"item_field": "lines.sku", "sign_field": "lines.n"})
    assert events == [("1", "a", 1), ("1", "b", -1)]


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_returns_are_warned_of_and_read_by_their_sign(kind):
    rows = [{"user": 1, "item": n, "Quantity": n + 1} for n in range(1500)]
    rows += [{"user": 1, "item": 0, "Quantity": -2}, {"user": 2, "item": 0, "Quantity": 0}]
    assert "pass --sign-field 'Quantity'" in read(saved(rows, kind))[1]
    events, notes = read(saved(rows, kind), {"sign_field": "quantity"})
    assert events == [*adds(*((1, n) for n in range(1500))), ("1", "0", -1)]
    assert "warning" not in notes + read(saved(rows, kind), {"op_field": ""})[1]


def test_the_forms_of_a_sign():
    cells = [
        "+1",
        "0.5",
        '"1,200"',
        "1e-3",
        "-0.5",
        "(3)",
        "\u22122",
        "3-",
        "-$5.00",
        "0.00",
        "-0",
        "n/a",
    ]
    data = "".join(f"1,{item},{cell}\n" for item, cell in enumerate(cells))
    mapping = {"user_field": "1", "item_field": "2", "sign_field": "3"}
    for text in (data, "who,what,how many\n" + data):
        events, _ = read(text, mapping | {"ignore_values": ("n/a",)})
        assert [op for *_, op in events] == [1, 1, 1, 1, -1, -1, -1, -1, -1]
    with pytest.raises(InputError, match=r"line 12: .*no number"):
        read(data, mapping)
    with pytest.raises(InputError, match="cannot go with"):
        FieldMapping(sign_field="n", op_field="op")


def test_a_sign_field_on_a_topic():
    values = [json.dumps({"user": 1, "item": 2, "n": n}).encode() for n in (1, -1, 7, 0, None)]
    (decoded,) = MessageDecoder(FieldMapping(sign_field="n"), None).decode([*map(message, values)])
    assert (decoded.batch.ops.tolist(), len(decoded.rejected)) == ([1, -1, 1], 1)


def test_dislikes_in_a_matrix():
    events, notes = read(MATRIX)
    assert (events, "--sign-field value" in notes) == (adds((1, 1), (1, 2)), True)
    events, notes = read(MATRIX, {"sign_field": "value"})
    assert (events, "warning" in notes) == ([("1", "1", 1), ("1", "2", -1)], False)


def test_one_star_is_not_an_add_in_silence(caplog):
    data = "userId,movieId,rating\n1,10,5.000e+00\n1,12,1.0\n1,13,2\n"
    mapping = {"op_field": "rating", "add_values": ("4", "5"), "ignore_values": ("2", "3")}
    assert "--ignore-values 1" in read(data, mapping)[1]
    MessageDecoder(FieldMapping(**mapping), None)
    assert "--ignore-values 1" in caplog.text
    events, notes = read(data, mapping | {"ignore_values": ("1", "2", "3")})
    assert (events, "warning" in notes) == (adds((1, 10)), False)
    assert "warning" not in read("user,item,op\n1,1,1\n1,1,0\n", {"remove_values": ("0",)})[1]


@pytest.mark.parametrize(
    ("data", "layout", "fields", "pairs"),
    [
        (HISTORY, "lists", ("2", "4"), [("U1", "N1"), ("U1", "N2"), ("U2", "N3")]),
        (HISTORY, "baskets", (None, "4"), [(1, "N1"), (1, "N2"), (2, "N3")]),
        ('bill,Goods,paid\nx,"a;b",yes\n', "baskets", (None, "goods"), [(2, "a"), (2, "b")]),
        ("seen,who\na b,ada\n", "lists", ("who", "seen"), [("ada", "a"), ("ada", "b")]),
        (
            "#7,ada,a,b\n#8,bob,c\n",
            "lists",
            ("2", None),
            [("ada", "a"), ("ada", "b"), ("bob", "c")],
        ),
        (
            "ada,a,b\nbob,c,d\n",
            "lists",
            ("1", "2"),
            [*zip(["ada"] * 2 + ["bob"] * 2, "abcd", strict=True)],
        ),
        ("May,a,b\nJune,c\n", "baskets", (None, "2"), [(1, "a"), (1, "b"), (2, "c")]),
        ("ada,a,b\nbob,c\n", "lists", ("1", "2"), [("ada", "a"), ("ada", "b"), ("bob", "c")]),
    ],
)
def test_field_flags_work_on_lists_and_baskets(data, layout, fields, pairs):
    mapping = dict(zip(("user_field", "item_field"), fields, strict=True))
    assert read(data, mapping, layout=layout)[0] == adds(*pairs)


@pytest.mark.parametrize(("field", "cause"), [("X", "needs a header"), ("9", "at most 4 columns")])
def test_a_field_that_the_lines_lack(field, cause):
    with pytest.raises(InputError, match=cause):
        read(HISTORY, {"item_field": field}, layout="baskets")


def test_add_values_find_their_column():
    data = "visitorid,event,itemid\n1,view,10\n1,transaction,11\n1,clear,12\n"
    events, notes = read(data, {"add_values": ("transaction",)})
    assert (events, "such as 'clear', 'view', were passed by" in notes) == (adds((1, 11)), True)
    assert "no op for --add-values" in read(data, {"add_values": ("purchase",)})[1]
    assert "--op-field, such as 'event'" in read(data, {"ignore_values": ("view",)})[1]


@pytest.mark.parametrize(
    ("data", "mapping", "options", "flag"),
    [
        ("user,item\n1,2\n", {}, {"sheet": "One"}, "--sheet"),
        ("user,item\n1,2\n", {"full_old_rows": True}, {}, "--full-old-rows"),
        ("user,item,at\n1,2,3\n", {"time_field": "at"}, {}, "--time-field"),
        ('{"user": 1, "item": 2}\n', {}, {"delimiter": ";"}, "--delimiter"),
        (saved([{"user": 1, "item": 2}], "parquet"), {}, {"header": False}, "--header"),
        (MATRIX, {"item_field": "1"}, {}, "--item-field"),
        ("ada,1,2\n", {"op_field": "3"}, {"layout": "lists"}, "--op-field"),
        ("1,2\n", {"user_field": "1"}, {"layout": "baskets"}, "--user-field"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("--") else "",
)
def test_a_flag_that_can_have_no_effect_is_warned_of(data, mapping, options, flag):
    assert f"warning: {flag} has no effect" in read(data, mapping, **options)[1]


@pytest.mark.parametrize("kind", ["jsonl", "parquet", "arrow"])
@pytest.mark.parametrize("layout", ["events", "lists"])
def test_items_in_a_list_of_records(kind, layout):
    held = {"p": [], "q": ["a", "b"], "r": ["c"]}
    rows = [
        {"user_pseudo_id": user, "items": [{"quantity": 1, "item_id": item} for item in items]}
        for user, items in held.items()
    ]
    with pytest.raises(InputError) as refusal:
        read(saved(rows, kind), layout=layout)
    field = shlex.split(re.search(r"--item-field \S+", str(refusal.value))[0])[1]
    assert field == "items.item_id"
    events, _ = read(saved(rows, kind), {"item_field": field}, layout=layout)
    assert events == adds("qa", "qb", "rc")


def test_the_hint_for_a_nested_user_works():
    data = '{"user": {"name": "Ada", "id": 7}, "item": 1}\n' * 2
    with pytest.raises(InputError, match=r"--user-field user\.id"):
        read(data)
    assert read(data, {"user_field": "user.id"})[0] == adds((7, 1), (7, 1))


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        ("2024-05-02 08:30:00.000 -0700", "2024-05-02T15:30"),
        ("2024-05-02 08:30:00 +05:30", "2024-05-02T03:00"),
        ("2024-05-02 08:30:00 -0700 PDT", "2024-05-02T15:30"),
        ("2024-05-02 08:30:00 +0000 UTC", "2024-05-02T08:30"),
        ("2024-05-02 08:30:00.000 Z", "2024-05-02T08:30"),
        ("2024-05-02 8:30 GMT", "2024-05-02T08:30"),
        ("2024-05-02T08:30+02:00[Europe/Paris]", "2024-05-02T06:30"),
        ("2017-09-15Z", "2017-09-15T00:00"),
        ("2017-09-15+02:00", "2017-09-14T22:00"),
    ],
)
def test_times_with_zones(text, plain):
    assert parse_time(text, MAX_TIME) == parse_time(plain, MAX_TIME)


def test_a_zone_with_no_offset_is_not_guessed():
    with pytest.raises(InputError, match="the time"):
        parse_time("2024-05-02 08:30:00 CST", MAX_TIME)


def test_a_strict_workbook_is_named():
    book, plain, strict = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(strict, "w") as target:
        for name in source.namelist():
            usual = rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
            target.writestr(name, re.sub(usual, rb"purl.oclc.org/ooxml/\1", source.read(name)))
    with pytest.raises(InputError, match=r"Strict Open XML.*save it as"):
        read(strict.getvalue())
