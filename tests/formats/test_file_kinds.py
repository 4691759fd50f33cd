"""Containers, formats and layouts other than a plain table of events."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import random
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.io
from scipy import sparse

from dynsim.errors import InputError
from dynsim.formats.files import CheckedTimes
from tests.support.files import adds, read

FRAME = {"user": ["é", "b"], "other": [[1], [2]], "item": [1, 2], "op": ["add", "remove"]}
EVENTS = [("é", "1", 1), ("b", "2", -1)]
CSV = "user,item,op\né,1,add\nb,2,remove\n".encode()


def written(write):
    write(out := io.BytesIO())
    return out.getvalue()


def zipped(files):
    def write(out):
        with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)

    return written(write)


def workbook(**sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return written(book.save)


PACKERS = {
    "none": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": lambda data: zipped({"a/": b"", "a/events": data, "__MACOSX/a/._events": b"x"}),
}
KINDS = {
    "csv": CSV,
    "parquet": written(pl.DataFrame(FRAME).write_parquet),
    "arrow": written(pl.DataFrame(FRAME).write_ipc),
    "arrow stream": written(pl.DataFrame(FRAME).write_ipc_stream),
    "feather": written(pd.DataFrame(FRAME).astype({"op": "category"}).to_feather),
    "excel": workbook(
        cover=[["About", "our likes"]],
        likes=[["Likes"], [], ["user", "item", "op"], ["é", 1.0, "add"], ["b", 2, -1]],
    ),
}


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_in_every_container(kind, packer):
    assert read(PACKERS[packer](KINDS[kind]))[0] == EVENTS


@pytest.mark.parametrize("packer", [name for name in PACKERS if name != "none"])
def test_compressed_data_may_be_joined_but_not_cut(packer):
    pack = PACKERS[packer]
    with pytest.raises(InputError, match=f"the {packer} .*damaged or cut short"):
        read(pack(CSV)[:-5])
    if packer != "zip":
        assert read(pack(CSV[:20]) + pack(CSV[20:]))[0] == EVENTS


@pytest.mark.parametrize("kind", [*list(KINDS)[1:], "zip"])
def test_a_damaged_file_gives_an_input_error_and_nothing_else(kind):
    rng, refused = random.Random(0), 0
    for _ in range(150):
        data = bytearray(KINDS.get(kind) or PACKERS["zip"](CSV))
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        try:
            read(bytes(data))
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (zipped({"ratings.csv": CSV, "movies.csv": CSV}), "'ratings.csv', 'movies.csv'; unpack"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "several times"),
        (written(pd.DataFrame(FRAME).to_pickle), "pickle"),
        (written(lambda out: np.save(out, [1])), "NumPy"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        ("+------+------+\n| user | item |\n+------+------+\n|    1 |    2 |\n", "printed"),
        ("| user | item |\n|:-----|-----:|\n| 1 | 2 |\n", "printed"),
        ("user  item\r\n----  ----\r\n1     2\r\n", "printed"),
        (str(pl.DataFrame(FRAME)), "printed"),
        (pd.DataFrame(FRAME).to_json(orient="split"), 'orient="records"'),
        (pd.DataFrame(FRAME).to_json(orient="index", indent=2), 'orient="records"'),
        (json.dumps(FRAME), 'orient="records"'),
        ("<?xml version='1.0'?>\n<a b='1'/>", "XML"),
        ("--\n-- PostgreSQL database dump\n--\n", "SQL"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_file_that_is_not_read_says_what_it_is(data, cause):
    with pytest.raises(InputError, match=cause):
        read(data)


def test_a_rule_under_a_title_is_no_printed_table():
    assert read(b"Likes\n-----\n" + CSV)[0] == EVENTS


def test_a_nested_field_and_a_list_of_items():
    rows = [{"by": {"id": 1, "x": 0}, "items": [5, 6]}, {"by": {"id": 2, "x": 0}, "items": []}]
    for data in (written(pl.DataFrame(rows).write_parquet), json.dumps(rows)):
        assert read(data, {"user_field": "by.id"}, layout="lists")[0] == adds((1, 5), (1, 6))
        with pytest.raises(InputError, match=r"1: .*--layout lists"):
            read(data, {"user_field": "by.id"})


def test_a_workbook():
    when, header = datetime.datetime(2024, 1, 1), ["user", "item", "note", "date"]
    data = workbook(
        old=[header, [1, 9780441013593, "a\nb", when]], new=[header, [1, 2, "a\nb"], [1, 10**17]]
    )
    events, notes = read(data, None, CheckedTimes(0))
    assert events == [("1", "9780441013593", 1, 1704067200000)]
    assert "warning: read the sheet 'old', and not 'new'; --sheet" in notes
    with pytest.raises(InputError, match=r"row 3: .* looks rounded"):
        read(data, sheet="new")
    with pytest.raises(InputError, match="'old', 'new'"):
        read(data, sheet="other")


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize(
    "cells",
    [
        [[0, 2, 0], [1, 0, -1]],
        [[0.5, 0], [1e-9, 0], [0, 0]],
        [[1, 0, 3], [0, 0, 4], [3, 4, 5]],
        [[0, 0, 3], [0, 0, -4], [-3, 4, 0]],
        [[0, 1j], [0, 2]],
    ],
    ids=["general", "real", "symmetric", "skew", "complex"],
)
def test_matrix_market_as_scipy_writes_it(cells, form):
    events, _ = read(written(lambda out: scipy.io.mmwrite(out, form(cells))))
    assert sorted(events) == adds(*np.argwhere(cells) + 1)


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        ("", "0 entries"),
        ("1 1 1\n", "1 entries, and its size line says 2"),
        ("1 1 1\n3 1 1\n", "line 4"),
        ("1 1 x\n1 2\n", "line 3"),
    ],
)
def test_a_matrix_that_is_not_whole(entries, cause):
    start = "%%MatrixMarket matrix coordinate real general\n2 2 2\n"
    assert read(start + "1 1 0\n2  1 1.5\n")[0] == adds((2, 1))
    with pytest.raises(InputError, match=cause):
        read(start + entries)


@pytest.mark.parametrize(
    "text",
    [
        "#graph\n1 5 6\n\n2\t7\n3\n",
        "1,5,6\n2,7,\n3,,\n",
        "sep=;\n1;5;6\n2;7\n",
        "1: 5 6\n2: 7\n",
        "1: 5, 6\n2: 7\n3:\n",
        "1 [5, 6]\n2 [7]\n",
        "order_id,products\n1,5|6\n2,7\n",
        'user,items\n1,"5,6"\n2,7\n',
        "user,V1,V2\n1,5,6\n2,7,\n",
        ',user,items,count\n0,1,"[5, 6]",2\n1,2,[7],1\n',
        '{"1": [5, 6], "2": [7]}',
        "1\t5 6\n2\t7\n",
        "user,items\n1,\"['5', '6']\"\n2,['7']\n3,[]\n",
        "user,item 1,item 2\n1.0,5.0,6.0\n2.0,7.0,\n",
    ],
)
def test_lists(text):
    assert read(text, layout="lists")[0] == adds((1, 5), (1, 6), (2, 7))


def test_lists_of_names():
    for text in ("1\ta b\n2\tc\n", '1,"a,b"\n2,c\n', '1 ["a", "b"]\n2 ["c"]\n'):
        assert read(text, layout="lists")[0] == adds((1, "a"), (1, "b"), (2, "c"))
    assert read('["a", "b, c"]\n[1]\n', layout="baskets")[0] == adds((1, "a"), (1, "b, c"), (2, 1))
    assert read("1,a b\n", layout="lists", delimiter=",")[0] == adds((1, "a b"))
    assert "from_matrix" in read("u,x,y,z,w\n1,0,1,1,0\n2,1,0,0,0\n", layout="lists")[1]


def test_ids_that_are_spelt_like_a_header_are_kept():
    text = "user1 item1 item2\nuser2 item2\n"
    assert read(text, layout="lists")[0] == adds(
        ("user1", "item1"), ("user1", "item2"), ("user2", "item2")
    )
    assert len(read("item1,item2\nitem2\n", layout="baskets")[0]) == 3
    assert read("item1,item2\nmilk\n", layout="baskets")[0] == adds((2, "milk"))


def test_baskets_are_named_by_their_lines():
    text = 'whole milk,"Earth, Wind"\n\n#tag\n'
    assert read(text, layout="baskets")[0] == adds(
        (1, "whole milk"), (1, "Earth, Wind"), (3, "#tag")
    )
    assert read("5 6 \n7 \n", layout="baskets")[0] == adds((1, 5), (1, 6), (2, 7))
    assert "--delimiter" in read("whole milk\nbrown bread\n", layout="baskets")[1]
    with pytest.raises(InputError, match="line 2: the item is NA"):
        read("5 6\n7 NA\n", layout="baskets")


def test_undirected_rows_keep_their_order():
    text = "user,item,op\n1,b,add\n1,1,add\n1,b,remove\n1,,clear\n"
    assert read(text, undirected=True)[0] == [
        *adds((1, "b"), ("b", 1), (1, 1)),
        ("1", "b", -1),
        ("b", "1", -1),
        ("1", None, 2),
    ]
    assert read(KINDS["parquet"], undirected=True)[0][:2] == adds(("é", 1), (1, "é"))
