"""The rule for ids in files, and the choice of fields."""

import io
import json
from decimal import Decimal

import pyarrow as pa
import pytest
from pyarrow import parquet

from dynsim.errors import InputError
from dynsim.formats.files import CheckedTimes
from tests.support.files import adds, read


def items(*cells, **options):
    events, notes = read("user;item\n" + "".join(f"1;{cell}\n" for cell in cells), **options)
    return [item for _, item, _ in events], notes.partition("\n")[2]


def as_parquet(**columns):
    parquet.write_table(pa.table(columns), out := io.BytesIO())
    return out.getvalue()


def as_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", 64)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("10.0", "10"),
        (" -10.00 ", "-10"),
        ("10,0", "10"),
        ("1e+05", "100000"),
        ("1.2345678E7", "12345678"),
        ("1.23456789E11", "123456789000"),
        ("1.2e+11", "120000000000"),
        ("1.010000000000000000e+02", "101"),
        ("9007199254740991.0", "9007199254740991"),
    ],
)
def test_among_whole_numbers_a_float_is_its_integer(typed, meant):
    found, notes = items("007", "-3", typed)
    assert (found, "--raw-ids" in notes, "warning" in notes) == (["007", "-3", meant], True, False)
    assert items(7, typed, raw_ids=True) == (["7", typed.strip()], "")
    assert items("a", "b", "c", typed) == (["a", "b", "c", typed.strip()], "")


@pytest.mark.parametrize(
    "marker", ["NULL", "null", "NA", "N/A", "NaN", "None", r"\N", "#N/A", "<NA>"]
)
def test_a_marker_is_a_bad_row_among_numbers_and_a_warning_among_text(marker):
    with pytest.raises(InputError, match=r"line 3: .* missing value; --raw-ids"):
        items(7, marker, "8.0")
    found, notes = items("blur", marker, marker)
    assert (found, notes.count("warning: line 3")) == (["blur", marker, marker], 1)
    assert items(7, marker, raw_ids=True) == (["7", marker], "")


@pytest.mark.parametrize(
    "cell",
    [
        "9.78044E+12",
        "9,78044E+12",
        "1E+11",
        "1.23E+08",
        "1.23457e+06",
        "9007199254740992.0",
        "1.2345678901234567e+18",
    ],
)
def test_a_number_that_may_have_been_rounded_is_a_bad_row(cell):
    with pytest.raises(InputError, match=r"line 3: .* looks rounded"):
        items(7, cell)


def test_text_stays_as_it_is_and_doubts_about_it_are_said():
    assert items("1.0", "1.10", "2.5", "1e5", "1,000") == (
        ["1.0", "1.10", "2.5", "1e5", "1,000"],
        "",
    )
    assert "looks rounded" in items("043942089X", "9.78044E+12")[1]
    assert "holds text as well" in items(10, "10.0", "Total")[1]
    for cell in ("[1, 2]", "{a,b}", "1|2|3", "1 2"):
        assert "--layout lists" in items(cell)[1]


@pytest.mark.usefixtures("small_blocks")
def test_a_cell_has_one_meaning_throughout_a_long_file():
    found, notes = items("10.0", *range(100), "blur", *range(100), "10.0")
    assert (found[0], found[-1], notes.count("warning: line 103")) == ("10", "10", 1)
    found, notes = items("blur", *range(100), "10.0", "NULL")
    assert (found[-2:], notes.count("warning")) == (["10.0", "NULL"], 2)
    with pytest.raises(InputError, match="line 102"):
        items(*range(100), "NULL")


def test_in_a_file_with_types_a_string_never_changes():
    texts = ["10.0", " 7", "NULL"]
    for data in (
        as_parquet(user=[1] * 3, item=texts),
        as_lines(*({"user": 1.0, "item": t} for t in texts)),
    ):
        events, notes = read(data)
        assert (events, "3: the item NULL may mark" in notes) == (
            adds(*((1, t) for t in texts)),
            True,
        )


@pytest.mark.parametrize(
    ("column", "meant"),
    [
        (pa.array([7], pa.int8()), 7),
        (pa.array([2**64 - 1], pa.uint64()), 2**64 - 1),
        (pa.array([2**24 - 1], pa.float32()), 2**24 - 1),
        (pa.array([Decimal("7.00")]), 7),
        (pa.array([Decimal(10**30)]), 10**30),
        (pa.array(["é"]).dictionary_encode(), "é"),
        (pa.array(["é".encode()]), "é"),
    ],
    ids=lambda value: str(getattr(value, "type", "")),
)
def test_a_column_of_any_type_and_a_gap_in_it(column, meant):
    with_gap = column.take([0, None, 0])
    events, notes = read(as_parquet(user=with_gap, item=with_gap), skip_bad_rows=True)
    assert (events, "row 2: the user is missing" in notes) == (adds((meant, meant)) * 2, True)


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        (pa.array([1, 2**24], pa.float32()), "rounded"),
        ([1.0, 2.0**53], "rounded"),
        ([1.0, 1.5], "string or an integer"),
        ([1.0, float("nan")], "missing"),
        ([Decimal("1.0"), Decimal("1.5")], "string or an integer"),
        (["a", ""], "empty"),
    ],
)
def test_a_typed_value_that_is_no_id(column, cause):
    with pytest.raises(InputError, match=f"row 2: the item .*{cause}"):
        read(as_parquet(user=[1, 2], item=column))


def test_json_of_mixed_types_and_mongodb_wrappers():
    users = [7, "7", 7.0, {"$numberLong": "7"}, 2**70, {"$oid": "65a1"}]
    assert read(as_lines(*({"user": user, "item": 1} for user in users)))[0] == adds(
        *[(7, 1)] * 4, (2**70, 1), ("65a1", 1)
    )
    with pytest.raises(InputError, match="line 2: the user must be"):
        read(as_lines({"user": 1, "item": 1}, {"user": True, "item": 1}))


@pytest.mark.parametrize(
    ("names", "chosen", "doubt"),
    [
        ("user_id,item_id,source,page", "user from 'user_id', item from 'item_id'", ""),
        ("source,target,type", "user from 'source', item from 'target'", ""),
        ("source,item,rating,ts", "user from 'source'", ""),
        ("id,customer,product,order_id", "user from 'customer'", ""),
        ("user,item,item_id", "item from 'item'", "not from 'item_id'; --item-field"),
        ("user_id,content_id,page", "item from 'page'", "not from 'content_id'; --item-field"),
        ("user,item,is_deleted", "item from 'item'", "--op-field 'is_deleted'"),
    ],
)
def test_only_a_real_doubt_about_the_fields_is_a_warning(names, chosen, doubt):
    _, notes = read(names + "\n" + ",".join("1" * (names.count(",") + 1)))
    assert chosen in notes
    assert doubt in notes if doubt else "warning" not in notes


def test_a_weak_name_is_not_taken_beside_another_candidate():
    with pytest.raises(InputError, match="'buyer', 'source'; choose one with --user-field"):
        read("buyer,product,source\n1,2,web\n")


@pytest.mark.parametrize(
    ("values", "warns"),
    [
        (["add", "add"], True),
        (["view", "remove_from_cart"], True),
        (["like", "Unliked"], True),
        ([1, -1], True),
        (["view", "purchase"], False),
        ([1, 1], False),
    ],
)
def test_an_unread_column_of_ops_is_noticed_in_every_format(values, warns):
    rows = [{"user": 1, "item": 2, "kind": value} for value in values]
    text = "user,item,kind\n" + "".join(f"1,2,{value}\n" for value in values)
    for data in (text, as_lines(*rows), as_parquet(user=[1, 1], item=[2, 2], kind=values)):
        assert ("warning: 'kind'" in read(data)[1]) == warns
        assert "warning" not in read(data, {"op_field": ""})[1]


@pytest.mark.usefixtures("small_blocks")
def test_fields_that_first_come_late_in_json():
    early = [{"user": 1, "page": 2}] * 50
    events, notes = read(as_lines(*early, {"user": 1, "page": 2, "Action": "remove"}, *early))
    assert ([op for *_, op in events], "warning" in notes) == ([1] * 50 + [-1] + [1] * 50, False)
    events, notes = read(as_lines(*early, {"user": 1, "page": 2, "item": 3}))
    assert (events[-1], "warning: later records also have 'item'" in notes) == (("1", "2", 1), True)
    both = [{"user": 1, "item": 2, "op": "add"}] * 50 + [{"user": 1, "item": 2, "action": "remove"}]
    assert "warning: 'action'" in read(as_lines(*both))[1]
    with pytest.raises(InputError, match="line 51: the value is nested"):
        read(
            as_lines(*[early[0] | {"x": 1}] * 50, early[0] | {"x": json.loads("[" * 70 + "]" * 70)})
        )


def test_a_clear_needs_no_item_or_time_and_an_ignored_row_needs_nothing():
    text = "user,item,op,ts\n1,NULL,clear,\n,,view,\n1,2,add,2024-01-01\n"
    events, _ = read(text, {"ignore_values": ("view",)}, CheckedTimes(0))
    assert events == [("1", None, 2, None), ("1", "2", 1, 1704067200000)]


@pytest.mark.parametrize(
    "time",
    [
        "1704164645",
        "1704164645.0",
        "1704164645000",
        "1704164645000000000",
        "2024-01-02T03:04:05Z",
        "2024-01-02 03:04:05",
        "2024-01-02 05:04:05.000+02:00",
        "2024-01-02 03:04:05 UTC",
        "2024/1/2 3:04:05",
        pa.scalar(1704164645, pa.timestamp("s")),
        pa.scalar(1704164645 * 10**9, pa.timestamp("ns", "Asia/Tokyo")),
        Decimal("1704164645.000"),
    ],
    ids=str,
)
def test_a_time_in_any_form(time):
    files = [as_parquet(user=[1], item=[2], ts=[time])]
    files += [f"user,item,ts\n1,2, {time}\n"] * isinstance(time, str)
    for data in files:
        assert read(data, None, CheckedTimes(0))[0] == [("1", "2", 1, 1704164645000)]


@pytest.mark.parametrize(
    ("times", "cause"),
    [
        (pa.array([19000, 2**31 - 1], pa.date32()), "future"),
        (pa.array([10**12, -(2**62)], pa.timestamp("ms")), "from 1970 on"),
        ([10**9, None], "no time"),
        (["2024-01-02", "01/02/2024"], "year first"),
    ],
)
def test_a_bad_time_names_its_row(times, cause):
    with pytest.raises(InputError, match=f"row 2: .*{cause}"):
        read(as_parquet(user=[1, 1], item=[2, 2], ts=times), None, CheckedTimes(0))


@pytest.mark.parametrize("block_bytes", [20, 1 << 20])
def test_times_that_run_backwards_matter_only_where_they_swap_ops(block_bytes, monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", block_bytes)

    def warns(*rows):
        rows = [*((user, "add", 0) for user in range(10, 20)), *rows]
        text = "".join(f"{user},1,{op},{10**9 + time}\n" for user, op, time in rows)
        return "run backwards" in read("user,item,op,ts\n" + text)[1]

    assert warns((1, "remove", 3), (2, "add", 2), (1, "add", 1))
    assert warns((1, "clear", 3), (1, "add", 1))
    assert not warns((1, "remove", 3), (2, "add", 2), (3, "add", 1))
    assert not warns((1, "add", 5), (1, "remove", 6), (2, "add", 1), (2, "remove", 2))


@pytest.mark.parametrize(("usual", "late"), [(1, -1), ("like", "unlike")])
def test_a_column_of_ops_is_noticed_after_a_long_run_of_adds(usual, late, monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", 4000)
    values = [usual] * 3000 + [late]
    text = "user,item,type\n" + "".join(f"1,2,{value}\n" for value in values)
    lines = as_lines(*({"user": 1, "item": 2, "type": value} for value in values))
    for data in (text, lines, as_parquet(user=[1] * 3001, item=[2] * 3001, type=values)):
        assert "warning: 'type' may tell" in read(data)[1]


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("0,1\n101,1\n102,1\n", "header of numbers"),
        ("user,item\n1,1\n2,2\n3,3\ncustomer,product\n", "line 5: the user 'customer' may be"),
        ("user,title,item,rating\n1,x,2,5\n1,3,5\n1,x,2,5\n", "line 3 is short"),
        ('user,item\n1,"a,b,c"\n2,"b,c,d"\n', "looks like a list"),
        ("user,item\n1,999\n1,1.000\n", "not as thousands"),
        ('user,item,title\nada,1,"Heroes\nbo b,2,Blue Monday 12"\n', "a quote opens"),
        ("0,1\n0,2\n", ""),
        ("user,item\na,1\nUSER,ITEM\n", ""),
        ("user,item\n1,a|1\n2,b|2\n", ""),
        ("user,item,op\n1,*,clear\n1,NULL,clear\n1,2.0,add\n", ""),
        ("source,target,edge_id,change\n1,2,3,4\n", ""),
        ("customer,product,store_id\n1,2,3\n", ""),
        ("user_id,target,price,updated_at\n1,2,3,4\n", ""),
    ],
)
def test_a_warning_comes_only_with_a_doubt(text, doubt):
    events, notes = read(text)
    assert doubt in notes.partition("warning")[2] if doubt else "warning" not in notes
    assert doubt or all(item in (None, "1", "2", "a|1", "b|2") for _, item, _ in events)


def test_an_infinite_date_is_a_bad_row():
    dates = pa.array([2**31 - 1], pa.date32())
    for data in (as_parquet(user=[1], item=dates), as_parquet(user=[1], item=[1], op=dates)):
        with pytest.raises(InputError, match=r"row 1: .* inf"):
            read(data)
