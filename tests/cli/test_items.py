"""Items files, and rows that go to a file."""

import gzip
import io
import json

import pandas as pd
import polars as pl
import pytest

from dynsim import Description, InputError, SimilarityIndex
from dynsim.formats.files.item_file import ItemFile
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions, ItemFields
from dynsim.formats.output_files import write_file

LIKES = "user,item\nada,1\nbob,1\nbob,2\ncy,3\ncy,2\n"
FILMS = 'movieId,title,genres\n1,"Up, and Away",Comedy|Sci-Fi\n2,=Amélie,Comedy\n3,Heat,\n'
ROWS = [Description("1", ("a b", "c"), 'Up, "2"'), Description("2", (), "Amélie", True)]
FRAME = pd.DataFrame(
    {
        "id": [1, 2],
        "name": ['Up, "2"', "Amélie"],
        "tags": [["a b", "c"], []],
        "hidden": [False, True],
    }
)


def read(data, options=FileOptions(), **fields):  # noqa: B008
    file = ItemFile(ItemFields(**fields), options, Notes(options, (said := []).append))
    file.read(io.BytesIO(data if isinstance(data, bytes) else data.encode()), {})
    return list(file.found.values()), "\n".join(said)


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def joined(separator):
    return FRAME.assign(tags=FRAME.tags.map(separator.join))


@pytest.mark.parametrize(
    "make",
    [
        lambda: FRAME.to_csv(),
        lambda: FRAME.assign(tags=["['a b' 'c']", "[]"], id=[1.0, 2.0]).to_csv(index=False),
        lambda: FRAME.assign(tags=['{"a b",c}', "{}"], hidden=["f", "t"]).to_csv(sep="\t"),
        lambda: joined(", ").to_csv(sep=";", lineterminator="\r\n").encode("utf-16"),
        lambda: gzip.compress(joined("|").to_csv().encode("cp1252")),
        lambda: FRAME.to_json(orient="records", indent=2),
        lambda: FRAME.to_json(orient="records", lines=True),
        lambda: FRAME.to_parquet(),
        lambda: saved(FRAME.to_feather),
        lambda: saved(joined(";").to_excel),
    ],
)
def test_a_table_of_items_as_people_save_it(make):
    assert read(make())[0] == ROWS


def test_other_shapes():
    numbered = {"item_id_field": "1", "title_field": "2", "tags_field": ("3",)}
    assert read("1::Up (2009)::A|B\n2::Heat::B\n", **numbered)[0][0] == (
        "1",
        ("A", "B"),
        "Up (2009)",
        False,
    )
    assert read('sku,category\nx,"Food, Drink"\nx,Sale\n')[0] == [
        Description("x", ("Food, Drink", "Sale"))
    ]
    assert "'hiden'; did you mean hidden?" in read("id,title,hiden\n1,a,true\n")[1]
    assert read('id,tags\n1,"a, b"\n2,"c, d;e"\n3,"f, g"\n')[0][1].tags == ("c", "d;e")
    rows, said = read("item,tags\nx,a\nx,b\n")
    assert rows == [Description("x", ("b",))]
    assert "line 3: the item 'x' is described again" in said
    assert "'Rock' and 'rock.' are two tags" in read("item,tags\nx,Rock\ny,rock.\n")[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,product_id,title\n1,2,a\n", "could be any of 'id', 'product_id'"),
        ("item,price\n1,2\n", "found no tags, title or hidden"),
        ("item,hidden\n1,no\n2,maybe\n", "line 3: item '2': hidden must be true or false"),
        ("item,title\n1,a\n2,b,c\n", "line 3: it has 3 cells"),
        ("item,title\n1,a\n,b\n", "line 3: the item is empty"),
        ('{"item": 1, "tags": [[2]]}', "line 1: item '1': the tag must be"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "likes.csv").write_text(LIKES)
    (tmp_path / "films.csv").write_text(FILMS)
    return ["likes.csv", "--items-file", "films.csv", "--tags-field", "genres"]


def test_the_commands_filter_fill_and_explain(dynsim, files):
    assert dynsim("recommend", *files, "ada", "--fallback", "--explain").stdout.splitlines() == [
        "item,score,source,because,title",
        "2,1.000000,neighbors,1,'=Amélie",
        f"3,{1 / 3},popular,,Heat",
    ]
    assert dynsim("similar-items", *files, 2, "--tag", "Comedy").stdout.endswith(
        'title\n1,0.500000,"Up, and Away"\n'
    )
    done = dynsim("popular", "likes.csv", "--offset", 2, "--exclude", 9)
    assert (done.stdout, "nobody holds the item '9'" in done.stderr) == (
        f"item,score\n3,{1 / 3}\n",
        True,
    )
    assert "has the tag 'comedy'" in dynsim("popular", *files, "--tag", "comedy").stderr
    withdrawn = dynsim("popular", "likes.csv", "--items-file", "-", stdin=b"id,hidden\n1,true\n")
    assert ("1," in withdrawn.stdout, "warning" in withdrawn.stderr) == (False, False)
    assert "give it away" in dynsim("evaluate", "likes.csv", "--undirected", status=2).stderr
    stranger = dynsim("popular", "likes.csv", "--items-file", "-", stdin=b"id,title\nx,y\n")
    assert "nobody holds any of its items" in stranger.stderr


def test_everyones_rows_go_to_a_file_of_any_kind(dynsim, files, tmp_path):
    index = SimilarityIndex.from_sets({"ada": [1], "bob": [1, 2], "cy": [2, 3]}, keep_items=True)
    expected = index.recommend_all(explain=True).to_polars()
    for name in ("all.parquet", "all.jsonl", "all.csv"):
        assert not dynsim("recommend", "likes.csv", "--all", "--explain", "--output", name).stdout
    assert pl.read_parquet(tmp_path / "all.parquet").equals(expected)
    assert (
        list(map(json.loads, (tmp_path / "all.jsonl").read_text().splitlines()))
        == expected.to_dicts()
    )
    assert (tmp_path / "all.csv").read_text().splitlines()[:2] == [
        "user,rank,item,score,because",
        "ada,1,2,1.000000,1",
    ]
    dynsim("pairs", "likes.csv", "--threshold", 1, "--output", "none.parquet")
    assert list(pl.read_parquet(tmp_path / "none.parquet").schema.values()) == [
        pl.String,
        pl.String,
        pl.Float64,
        pl.Boolean,
    ]
    for command in (
        ["compare", "ada", "bob"],
        ["items", "ada"],
        ["check"],
        ["evaluate", "--test", "likes.csv"],
    ):
        dynsim(command[0], "likes.csv", *command[1:], "--output", "rows.parquet")
        assert len(pl.read_parquet(tmp_path / "rows.parquet"))
    assert (
        ".csv, .jsonl or .parquet" in dynsim("popular", "-", "--output", "a.txt", status=2).stderr
    )
    graph = dynsim("recommend", "-", "--all", "--undirected", stdin=b"1 2\n2 3\n3 1\n3 4\n").stdout
    assert {line[:5] for line in graph.splitlines()[1:]} == {"1,1,4", "2,1,4", "4,1,1", "4,2,2"}


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_a_file_is_put_in_place_only_when_whole(tmp_path, name):
    def rows():
        yield from zip(map(str, range(150_000)))
        assert sum(each.stat().st_size for each in tmp_path.iterdir()) > len("as it was")
        raise KeyboardInterrupt

    (path := tmp_path / name).write_text("as it was")
    with pytest.raises(KeyboardInterrupt):
        write_file(path, {"item": str}, rows())
    assert [each.read_text() for each in tmp_path.iterdir()] == ["as it was"]
