"""Several files, folders, and saved indexes as a command's input."""

import gzip
import subprocess
import sys

import pandas as pd
import pytest

from dynsim import SimilarityIndex


def rows(done):
    return [line.rsplit(",", 1)[0] for line in done.stdout.splitlines()[1:]]


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def test_a_folders_parts_are_read_in_order_and_say_each_thing_once(dynsim, tmp_path):
    header = "user,item,op\n"
    parts = {f"out/part-{n}.csv": f"{header}a,{n},add\nb,{n},add\n,,add\n" for n in range(12)}
    parts["out/part-11.csv"] = header + "a,2,remove\n"
    write(tmp_path, parts | {"out/.part-0.crc": "x", "out/_temporary/0": "x", "out/part-12": ""})
    done = dynsim(
        "pairs", "out", "--input", "-", "--threshold", 0.1, "--skip-bad-rows", stdin=b"b 0\nb 0\n"
    )
    assert rows(done) == [f"a,b,{10 / 11}"]
    assert [
        done.stderr.count(words)
        for words in ("reading user from 'user'", "skipped line", "11 bad rows")
    ] == [1, 10, 1]
    assert "standard input: this file is read with user from '1'" in done.stderr
    assert len(rows(dynsim("check", "out", "--count", 2))) == 2
    assert "out/part-0.csv: line 4" in dynsim("pairs", "out", "--threshold", 1, status=2).stderr


def test_a_folders_name_may_be_a_column(dynsim, tmp_path):
    frame = pd.DataFrame({"user": ["a/b", "c", "c"], "item": [1, 1, 2], "n": 0})
    frame.to_parquet(tmp_path / "out", partition_cols=["user", "n"])
    assert rows(dynsim("pairs", "out", "--threshold", 0.1)) == ["a/b,c,0.500000"]
    write(tmp_path, {"out/_delta_log/0.json": "", "empty/_SUCCESS": ""})
    assert "Delta Lake" in dynsim("check", "out", status=2).stderr
    assert "holds no file" in dynsim("check", "empty", status=2).stderr


def test_baskets_are_numbered_on_through_later_files(dynsim, tmp_path):
    write(tmp_path, {"one": "1 2\n3\n", "two": "1 2\n"})
    done = dynsim("pairs", "one", "--input", "two", "--layout", "baskets", "--threshold", 0.1)
    assert rows(done) == ["1,3,1.000000"]


def test_a_saved_index_is_an_input(dynsim, tmp_path):
    SimilarityIndex.from_sets({"a": [1, 2], "b": [1]}, seed=3).save(tmp_path / "saved")
    write(tmp_path, {"more.csv": "user,item\nb,2\n"})
    piped = gzip.compress((tmp_path / "saved").read_bytes())
    assert rows(dynsim("neighbors", "-", "a", stdin=piped)) == ["a,b,0.500000"]
    done = dynsim("pairs", "saved", "--input", "more.csv", "--threshold", 1, "--seed", 3)
    assert rows(done) == ["a,b,1.000000"]
    assert "2 users" in dynsim("check", "saved").stderr
    assert "--min-count" in dynsim("compare", "saved", "a", "b", "--min-count", 2, status=2).stderr
    assert (
        "first input"
        in dynsim("compare", "more.csv", "a", "b", "--input", "saved", status=2).stderr
    )


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 5000 + "]" * 5000, "[kafka" + ".a" * 2000 + "]"],
    ids=["arrays", "tables"],
)
def test_deeply_nested_settings_are_refused(dynsim, tmp_path, text):
    write(tmp_path, {"deep.toml": text})
    assert "nested" in dynsim("check", "-", "--config", "deep.toml", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["check", "--help"], "pyarrow"), (["check", "a", "--input", "b"], "pandas")],
)
def test_a_command_imports_no_slow_library_that_it_can_do_without(tmp_path, arguments, unwanted):
    write(tmp_path, {"a": 'user,item,op\n"ada",1.0,add\n'})
    pd.DataFrame({"user": ["ada"], "item": [1], "op": ["add"]}).to_parquet(tmp_path / "b")
    command = [sys.executable, "-X", "importtime", "-m", "dynsim", *arguments]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert (" numpy\n" in said, f" {unwanted}\n" in said) == (True, False)


def test_doubts_that_show_only_across_files(dynsim, tmp_path):
    header = "user,item,op,ts\n"
    write(
        tmp_path,
        {"in/0": f"{header}a,1.0,remove,2024-02-02\n", "in/1": f"{header}a,1,add,2024-01-01\n"},
    )
    write(tmp_path, {"in/2": "user,tag\na,x\na,y\na,1.0\n"})
    said = dynsim("pairs", "in", "--threshold", 1).stderr
    assert said.count("warning") == 3
    assert all(words in said for words in ("run backwards", "item from 'tag', and", "in another"))


def test_parts_that_lack_a_column(dynsim, tmp_path):
    write(tmp_path, {"csv/user=a/0": "item\n1\n2\n", "csv/user=b/0": "item\n1\n"})
    assert rows(dynsim("pairs", "csv", "--threshold", 0.1)) == ["a,b,0.500000"]
    event = '{"user": 1, "item": 1'
    write(
        tmp_path, {"json/0": event + "}", "json/1": event + ', "kind": -1}', "json/2": event + "}"}
    )
    assert dynsim("check", "json", "--op-field", "kind").stdout.count("remove") == 1


@pytest.mark.parametrize("typed", ["1e+05", "1.0E7", "7.00", "7,0", "007.0", "-7.0"])
def test_an_id_may_be_typed_just_as_it_is_in_the_file(dynsim, typed):
    events = f"user\titem\nada\t1\nbob\t1\nbob\t2\nbob\t{typed}\n".encode()
    found = dynsim("recommend", "-", "ada", f"--exclude={typed}", stdin=events)
    assert found.stdout == "item,score\n2,1.000000\n"


def test_in_an_undirected_graph_nobody_is_offered_themself(dynsim):
    edges = b"a b\na c\nb c\nc d\n"
    found = dynsim("recommend", "-", "a", "--undirected", stdin=edges)
    assert [line[0] for line in found.stdout.splitlines()[1:]] == ["d"]


def test_a_commands_ids_are_read_as_the_files_were(dynsim):
    floats = b"user,item\n1.0,5.0\n2.0,5.0\n"
    assert rows(dynsim("neighbors", "-", "1.0", stdin=floats)) == ["1,2,1.000000"]
    assert len(rows(dynsim("neighbors", "-", "--item", "5.0", stdin=floats))) == 2
