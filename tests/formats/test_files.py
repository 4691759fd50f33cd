import csv
import gzip
import io
import json
import random
import re
import tracemalloc

import pandas as pd
import pytest

from dynsim.errors import InputError
from dynsim.formats.files import CheckedTimes, EventFile, FileOptions
from dynsim.formats.mapping import FieldMapping
from tests.support.files import adds, read

EVENTS = [("José", "007", 1), ("7", "Earth, Wind", 1), ("7", "007", -1)]
CSV = 'user,item,op\nJosé,007,add\n7,"Earth, Wind",add\n7,007,remove\n'
RECORDS = [{"user": user, "item": item, "op": op} for user, item, op in EVENTS]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
SEMICOLONS = CSV.replace(",", ";").replace("; Wind", ", Wind")


TEXTS = {
    "csv": CSV,
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "blank rows": "\n\n" + CSV.replace("\n", "\n,,\n \n"),
    "title": "Each user and item, as exported\n\n" + CSV,
    "spaces and case": ' USER , Item ,OP\n José ,007 , ADD\n7, "Earth, Wind" ,Add \n7,007,Remove',
    "trailing separators": CSV.replace("\n", ",\n"),
    "joined files": CSV.replace("7,007", "user,item,op\n7,007"),
    "comments": "# likes\n" + CSV + "# end\n",
    "usual names": CSV.replace("user,item", "user_id,artistID"),
    "json lines": JSONL,
    "json lines with extras": "// likes\n\n" + JSONL.replace('"op"', '"other": [{}], "Op"'),
    "json array": json.dumps(RECORDS, ensure_ascii=False),
    "indented array": json.dumps(RECORDS, indent=2),
    "indented objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
}


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("form", TEXTS)
def test_every_form_gives_the_clean_files_events(form, encoding):
    data = TEXTS[form].encode(encoding)
    assert read(data)[0] == read(gzip.compress(data))[0] == EVENTS


def test_parquet():
    data = pd.DataFrame(RECORDS).to_parquet()
    assert read(data)[0] == read(gzip.compress(data))[0] == EVENTS
    frame = pd.DataFrame(
        {"userId": [1, None], "movieId": [5, 6], "timestamp": pd.to_datetime([10**18] * 2)}
    )
    events, notes = read(frame.to_parquet(), read_time=CheckedTimes(0), skip_bad_rows=True)
    assert events == [("1", "5", 1, 10**12)]
    assert "row 2: the user is missing" in notes


def test_code_pages():
    assert "Windows-1252" in read(CSV.encode("cp1252"))[1]
    assert read("user,item\nЮля,1\n".encode("cp1251"), encoding="cp1251")[0] == [("Юля", "1", 1)]


@pytest.mark.parametrize(
    "text",
    [
        "# user item pairs\n# From\tTo\n1\t2\n3\t4\n",
        "1 2\n\n# note\n  3   4\n",
        "1,2\n3,4\n",
        "src dst\n1 2\n3 4",
    ],
)
def test_edge_lists(text):
    assert read(text)[0] == [("1", "2", 1), ("3", "4", 1)]


def test_a_rating_or_weight_is_never_an_op():
    events, notes = read("userID\tartistID\tweight\r\n2\t51\t-1\r\n")
    assert events == [("2", "51", 1)]
    assert notes.startswith("reading user from 'userID', item from 'artistID'\nwarning: 'weight'")
    events, notes = read(
        "userId,movieId,rating,timestamp\n1,3,-1,964982703\n", None, CheckedTimes(0)
    )
    assert events == [("1", "3", 1, 964_982_703_000)]
    assert "time from 'timestamp'" in notes


def test_a_mapping_serves_every_kind_of_file():
    values = {"add_values": ("like",), "remove_values": ("unlike",), "ignore_values": ("view",)}
    expected = [("a", "1", 1), ("a", "1", -1)]
    numbered = {"user_field": "2", "item_field": "1", "op_field": "3"}
    assert read("1,a,like\n2,a,view\n1,a,UNLIKE\n", numbered | values)[0] == expected
    lines = [
        json.dumps({"by": {"id": "a"}, "on": 1, "did": op}) for op in ("like", "view", "unlike")
    ]
    dotted = {"user_field": "by.id", "item_field": "on", "op_field": "did"}
    assert read("\n".join(lines), dotted | values)[0] == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("user,movie,artist\n1,2,3\n", "'movie', 'artist'; choose one with --item-field"),
        ("who,what\n1,2\n", "'who', 'what'; name it with --user-field"),
        ("ada,blur\nbob,blur\n", "--no-header"),
        ("1 2 -1\n1 3 1\n", "--op-field 3"),
        ('{"after": {"user": 1}, "source": {}, "op": "r"}', "--event-format debezium"),
        ("just\nwords\n", "--delimiter"),
        ('"user" "item"\n"1" 101 11\n', "starts with its number"),
        ("user|item\n1|2\n(1 row)\n", "psql --csv"),
        ('[{"user": 1, "item": 2},\n{"user": 1,', "line 2: not valid JSON"),
        ("[" * 100_000, "nested"),
        (b"PK\x03\x04", "spreadsheet"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "gzip"),
        (b"PAR1\x00" + b"junk" * 10, "Parquet"),
        (b"user,item\n" + b"x" * (17 << 20), "line 2 is over"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_file_that_cannot_be_read_names_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("good", "bad", "cause"),
    [
        ("a,1,add", "a,,add", "the item is empty"),
        ("a,1,add", "a,1,like", "the op 'like'"),
        ("a,1,add", "a,Earth, Wind,add", "4 columns"),
        ("a,1,add", 'a,"open,add', "a quote opens here"),
        ("a,1,add", f"a,{'é' * 600},add", "longer than"),
        ('{"user": "a", "item": 1}', '{"user": "a"', "not valid JSON"),
        ('{"user": "a", "item": 1}', '{"user": "a", "item": 1.5}', "string or an integer"),
    ],
)
def test_a_bad_row_stops_the_run_or_is_skipped_aloud(good, bad, cause):
    text = "\n".join(["" if "{" in good else "user,item,op", good, bad, good, good])
    with pytest.raises(InputError, match=f"line 3: .*{cause}.*--skip-bad-rows"):
        read(text)
    events, notes = read(text, skip_bad_rows=True)
    assert events == [("a", "1", 1)] * 3
    assert "skipped line 3" in notes


def test_nothing_is_dropped_or_invented_without_a_word():
    events, notes = read("user,item\n# by me, 2024\n#tag,1\n")
    assert (events, notes[-11:]) == ([("#tag", "1", 1)], "not read: 1")
    assert read("item,x,user\n1,2,3\n", {"user_field": "3", "item_field": "2"})[0] == [
        ("3", "2", 1)
    ]
    stray = 'user,item\na,"Heroes\nb,Low\nc,Blue Monday 12"\n'
    assert read(stray.replace(",", "\t"))[0] == adds(
        ("a", '"Heroes'), ("b", "Low"), ("c", 'Blue Monday 12"')
    )
    with pytest.raises(InputError, match="line 2: a quote"):
        read(stray)
    assert (
        "warning: line 2: a quote" in read('user,item,title\n1,1,"Heroes\n2,2,Blue Monday 12"\n')[1]
    )
    with pytest.raises(InputError, match="a date or Unix seconds"):
        read("user,item,date\na,1,20240101\n", read_time=CheckedTimes(0))
    with pytest.raises(InputError, match="no record has the op field 'knid'"):
        read('{"user": 1, "item": 1, "kind": "remove"}', {"op_field": "knid"})


def test_a_long_array_is_read_across_chunks():
    records = [
        {"user": "u" * (n % 50 + 1), "item": n, "x": [True, None, -1.5e10]} for n in range(20_000)
    ]
    assert read(json.dumps(records))[0] == [(r["user"], str(r["item"]), 1) for r in records]


def test_damaged_files_give_input_errors_and_nothing_else():
    rng, outcomes = random.Random(0), set()
    for _ in range(2500):
        data = bytearray(rng.choice(list(TEXTS.values())).encode(rng.choice(["utf-8", "utf-16"])))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 30])] = bytes([rng.choice(b'"\n,;#[{}\\\x00\xff 1')])
        try:
            outcomes.add(bool(read(bytes(data), skip_bad_rows=rng.random() < 0.5)[0]))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, False, "refused"}


@pytest.mark.parametrize("block_bytes", [1, 7, 40])
@pytest.mark.parametrize("form", TEXTS)
def test_a_block_may_end_anywhere(form, block_bytes, monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", block_bytes)
    assert read(TEXTS[form])[0] == EVENTS


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "::", "§"])
def test_rows_written_by_the_csv_module_come_back_with_their_lines(delimiter, monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", 300)
    rng, out = random.Random(1), io.StringIO()
    writer = csv.writer(out, delimiter="\x01", lineterminator="\n")
    writer.writerow(["user", "note", "item"])
    plain, odd = ["ada", "é x", "7"], ['12"', '"Low"', "a\x01b", "#1"]
    expected, bad_lines = [], []
    for _ in range(1500):
        item = rng.choice(plain * 30 + odd + [""])
        note = rng.choice([*plain * 60, *odd, "so\ngood\n\n", "line\n" * 300])
        if item:
            expected.append((user := f"u{rng.randrange(99)}", item.replace("\x01", delimiter), 1))
        else:
            bad_lines.append(out.getvalue().count("\n") + 1)
        writer.writerow([user, note, item])
        out.write("\n" * (rng.random() < 0.02))
    text = out.getvalue().replace("\x01", delimiter)
    events, notes = read(text, delimiter=delimiter, skip_bad_rows=True, most_bad_rows=999)
    assert events == expected
    assert list(map(int, re.findall(r"skipped line (\d+)", notes))) == bad_lines != []


def test_arrow_and_the_row_splitter_agree_on_any_text(monkeypatch):
    rng, texts = random.Random(2), []
    cells = ["1", "2", "a", "b c"] * 12 + [
        "",
        " ",
        '"q"',
        '"a,b"',
        ' "q"',
        '"q" ',
        '"',
        '""',
        'x"',
        "#",
        "% ",
        "user",
    ]
    for _ in range(1200):
        delimiter = rng.choice([",", "\t", " ", "::", "  "])
        rows = [
            ["user", "item"],
            *(rng.choices(cells, k=rng.choice([2] * 20 + [0, 1, 3])) for _ in range(3)),
        ]
        texts.append("".join(delimiter.join(row) + "\n" for row in rows))

    def outcome(text):
        try:
            return read(text, skip_bad_rows=True)
        except InputError as error:
            return str(error)

    by_arrow = list(map(outcome, texts))
    monkeypatch.setattr(
        "dynsim.formats.files.readers.delimited.DelimitedReader._read_tidy", lambda *_: None
    )
    for text, expected in zip(texts, by_arrow, strict=True):
        assert outcome(text) == expected, text


@pytest.mark.parametrize("block_bytes", range(20, 60, 3))
def test_a_cell_with_a_line_break_may_cross_blocks(block_bytes, monkeypatch):
    monkeypatch.setattr("dynsim.formats.files.text.BLOCK_BYTES", block_bytes)
    text = "user\titem\treview\n" + '1\t2\t"so\ngood\tand\ttrue"\n' * 9
    assert read(text)[0] == adds((1, 2)) * 9


def test_a_quote_that_is_never_closed_holds_few_lines():
    lines = (b'user,item\n1,"x\n', *[b"12,34\n" * 100_000] * 30)
    stream = io.BytesIO(b"".join(lines))
    with pytest.raises(InputError, match="line 2: a quote"):
        list(EventFile(stream, FieldMapping(), FileOptions(), None, print).batches())
    assert stream.tell() < 3e6


def test_quotes_that_spark_escapes():
    text = 'user,item\n1,"a \\"b\\", c"\n1,"12\\""\n1,"x \\", y"\n1,"C:\\"\n'
    assert read(text)[0] == adds((1, 'a "b", c'), (1, '12"'), (1, 'x ", y'), (1, "C:\\"))


def test_a_very_long_cell():
    assert read(f'user,item,review\n1,2,"{"word, " * 400_000}"\n3,4,x\n')[0] == adds((1, 2), (3, 4))


def test_comments_above_the_rows_are_not_kept():
    data = gzip.compress(b"# a comment on users and items\n" * 1_000_000 + b"1 2\n", 1)
    tracemalloc.start()
    events, notes = read(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (events, notes[-9:]) == (adds((1, 2)), "1,000,000")
    assert peak < 15e6


def test_only_the_first_few_bad_rows_get_a_line():
    events, notes = read("user,item\n" + "1,\n" * 5000 + "1,2\n", skip_bad_rows=True)
    assert (events, notes.count("skipped")) == (adds((1, 2)), 10)
