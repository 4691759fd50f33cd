"""Files as people have them. Each gives the clean file's answer, or says what is in doubt."""

import contextlib
from pathlib import Path

import pytest

from dynsim.cli.main import main

SAMPLES = Path(__file__).with_name("samples")
ANSWER = ["103,104,0.6666666666666666,true", "101,102,0.500000,true"]
NUMBERED = "--user-field 1 --item-field 2"


@pytest.fixture
def pairs(capsys):
    def run(command):
        with contextlib.chdir(SAMPLES), pytest.raises(SystemExit):
            main(["pairs", *command.split(), "--threshold", "0.3"])
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    "command",
    [
        "clean.csv",
        "pandas-float-ids.csv",
        "pandas-float-ids.jsonl",
        "decimal-ids.parquet",
        "extra-infinite-date.parquet",
        "json-nan-extra.jsonl",
        "duck-parts",
        "parts",
        "parts/part-00001.csv --input parts/part-00000.csv",
        "pandas.feather",
        "e.csv.bz2",
        f"double-colon.dat {NUMBERED}",
        "recbole.inter",
        "pattern.mtx",
        "tsv-quote-merges-rows.tsv",
        f"noheader-semicolon-decimal.csv {NUMBERED}",
        "time-slashes.csv --expire-after 30d",
        "adjacency.txt --layout lists",
        "list-cell.csv --layout lists",
        f"konect-mixed-ws2.tsv {NUMBERED}",
        "wrong-user-source.csv",
        "user-name-beats-id.csv --user-field user_id",
        "op-named-event.csv --op-field event",
        "newest-first.csv --expire-after 30d",
        "noheader-pipe-commas.txt --delimiter |",
        f"unknown-header-numbered.csv {NUMBERED} --header",
    ],
)
def test_a_file_gives_the_clean_answer_with_no_warning(command, pairs):
    printed, said = pairs(command)
    assert printed.splitlines()[1:] == ANSWER
    assert "among 4 users" in said
    assert "warning" not in said


@pytest.mark.parametrize(
    ("command", "level", "words"),
    [
        ("adjacency.txt", "error", "--layout lists"),
        (f"adjacency.txt {NUMBERED}", "warning", "--layout lists"),
        ("null-user-null.csv", "error", "line 13: the user is NULL, which marks a missing value"),
        ("null-user-na.csv", "error", "--raw-ids"),
        ("null-item-pg-copy.tsv", "error", r"line 12: the item is \N"),
        ("excel-sci-ids.csv", "error", "rounded"),
        ("list-cell.csv", "warning", "--layout lists"),
        ("clickstream.jsonl", "error", "line 12: the item is missing from 'item_id'"),
        ("op-cut-last-row.csv", "warning", "line 16 is short"),
        ("op-named-event.csv", "warning", "--op-field 'event'"),
        ("newest-first.csv", "warning", "oldest first"),
        ("time-excel-serial.csv --expire-after 30d", "warning", "spreadsheet"),
        ("time-compact12.csv --expire-after 30d", "error", "may be a date"),
        ("noheader-pipe-commas.txt", "warning", "--delimiter"),
        ("konect-mixed-ws2.tsv", "error", "spaces and tabs"),
        ("user-name-beats-id.csv", "warning", "not from 'user_id'; --user-field"),
        (f"unknown-header-numbered.csv {NUMBERED}", "warning", "--no-header"),
        ("cat-parts-swapped.csv --skip-bad-rows", "error", "line 7 is a second header"),
        ("git-lfs-pointer.csv", "error", "git lfs pull"),
        ("html-page.csv", "error", "web page"),
        ("psql.txt", "error", "psql --csv"),
        ("t.sqlite", "error", "SQLite"),
        ("pandas.csv.tar.gz", "error", "tar archive"),
        ("pandas-default.json", "error", 'orient="records"'),
        ("null-user-null.csv --skip-bad-rows", "warning", "skipped 4 bad rows"),
    ],
)
def test_a_doubt_is_said_with_its_way_out(command, level, words, pairs):
    (line,) = (line for line in pairs(command).err.splitlines() if f"dynsim: {level}" in line)
    assert words in line
