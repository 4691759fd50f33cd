import csv
import gzip
import io
import json
import os
import pty
import re
import signal
import subprocess
import sys
from html.parser import HTMLParser

import pytest

from dynsim.formats.output import write_rows
from dynsim.local import processes
from dynsim.local.demo_http import Caller
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.streams import clustered

EVENTS = clustered(1)
CSV = "user,item\n" + "".join(f"{user},{item}\n" for user, item, _ in EVENTS)
HOSTILE = [
    "=1+1",
    "@cmd",
    "-2+3",
    " +1",
    "\x1b[2J\u202e",
    "a\nb",
    "<script>alert(1)</script>",
    '"><img src=x>',
]


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "likes.csv").write_text(CSV)
    (tmp_path / "hostile.jsonl").write_text(
        "".join(json.dumps({"user": user, "item": 1}) + "\n" for user in HOSTILE)
    )


def test_pairs_from_a_file_and_from_gzip_on_standard_input(dynsim):
    done = dynsim("pairs", "likes.csv", "--threshold", 0.5, "--recall", 1)
    header, *rows = csv.reader(io.StringIO(done.stdout))
    assert header == ["user_a", "user_b", "similarity", "exact"]
    assert {(a, b): float(s) for a, b, s, _ in rows} == oracle.exact_pairs(
        oracle.profiles_after(EVENTS), 0.5
    )
    assert all(len(score) >= 8 and exact == "true" for _, _, score, exact in rows)
    assert "reading user from 'user'" in done.stderr
    piped = dynsim(
        "pairs", "-", "--threshold", 0.5, "--recall", 1, stdin=gzip.compress(CSV.encode())
    )
    assert piped.stdout == done.stdout


def test_a_truncated_answer_and_an_unknown_user_are_said(dynsim):
    done = dynsim("pairs", "likes.csv", "--threshold", 0.5, "--max-pairs", 3)
    assert (done.stdout.count("\n"), "truncated" in done.stderr) == (4, True)
    assert "'nobody' is unknown" in dynsim("neighbors", "likes.csv", "nobody").stderr
    assert "'nobody' is unknown" in dynsim("compare", "likes.csv", "u1", "nobody").stderr


def test_the_activity_policy_on_a_file(dynsim):
    plays = (
        b"user,item,ts\na,1,2024-01-01\na,1,2024-01-02\n"
        b"b,2,2023-01-01\nb,2,2023-01-02\nb,1,2024-01-01\nb,1,2024-01-03\n"
    )
    done = dynsim(
        "pairs", "-", "--threshold", 0.1, "--min-count", 2, "--expire-after", "180d", stdin=plays
    )
    assert done.stdout.splitlines()[1:] == ["a,b,1.000000,true"]
    assert (
        "--time-field"
        in dynsim("pairs", "likes.csv", "--threshold", 1, "--expire-after", "1d", status=2).stderr
    )


def test_ids_cannot_act_in_a_spreadsheet_or_terminal_and_json_keeps_them(dynsim):
    arguments = ("pairs", "hostile.jsonl", "--threshold", 1, "--output-format")
    cells = {
        cell for row in csv.reader(io.StringIO(dynsim(*arguments, "csv").stdout)) for cell in row
    }
    assert {"'=1+1", "'@cmd", "'-2+3", "' +1", r"\x1b[2J\u202e", r"a\nb"} <= cells
    table = dynsim(*arguments, "table").stdout
    assert all(line.isprintable() for line in table.split("\n"))
    rows = [json.loads(line) for line in dynsim(*arguments, "jsonl").stdout.splitlines()]
    assert {row[side] for row in rows for side in ("user_a", "user_b")} == set(HOSTILE)
    out = io.StringIO()
    write_rows(out, "csv", ["id"], [["-5"], ["a;b"], ["a;=1+1; @b"], ['a;"=1']])
    assert out.getvalue() == "id\n-5\na;b\na;'=1+1;' @b\n" + '"a;\'""=1"\n'


def test_neighbors_of_everyone_and_of_items(dynsim):
    def found(*arguments):
        _, *rows = csv.reader(io.StringIO(dynsim("neighbors", "likes.csv", *arguments).stdout))
        return [(a, b, float(score)) for a, b, score, _ in rows]

    profiles = oracle.profiles_after(EVENTS)
    assert found("--all", "--top-k", 2) == [
        (user, *near)
        for user in sorted(profiles)
        for near in oracle.nearest(profiles, profiles[user], 2, but=user)
    ]
    items = sorted(profiles["u1"])[:3]
    assert found(*(f"--item={item}" for item in items), "--measure", "overlap") == [
        ("", *near) for near in oracle.nearest(profiles, set(items), 10, measure="overlap")
    ]
    for whose in [(), ("u1", "--all"), ("--all", "--item", 1)]:
        assert "one of USER, --all" in dynsim("neighbors", "likes.csv", *whose, status=2).stderr


def test_a_long_search_shows_its_progress_and_stops_at_ctrl_c(tmp_path):
    (tmp_path / "crowd.csv").write_text("user,item\n" + "".join(f"{u},1\n" for u in range(100_000)))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "dynsim", "neighbors", tmp_path / "crowd.csv", "--all"]
    command += ["--measure", "hamming", "--universe-size", "9"]  # ten billion scores
    with subprocess.Popen(command, env=os.environ | {"TERM": "xterm"}, stderr=theirs) as process:
        shown = b""
        while not re.search(rb"Finding neighbors.* [1-9]%", shown):
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    os.close(ours), os.close(theirs)


def test_a_closed_pipe_is_quiet(tmp_path):
    (tmp_path / "same.csv").write_text(
        "user,item\n" + "".join(f"{user},1\n" for user in range(400))
    )
    command = [sys.executable, "-m", "dynsim", "pairs", tmp_path / "same.csv", "--threshold", "1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read().count(b"\n") == 1  # the note on columns
    assert process.returncode == 0


def test_a_terminal_gets_progress_and_a_table():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "dynsim", "pairs", "-", "--threshold", "1"]
    streams = {"stdin": subprocess.PIPE, "stdout": theirs, "stderr": theirs}
    with subprocess.Popen(command, env=os.environ | {"TERM": "xterm"}, **streams) as process:
        shown = b""
        while b"Reading" not in shown:
            shown += os.read(ours, 4096)
        process.stdin.write(b"user,item\na,1\nb,1\n")
        process.stdin.close()
        while b"1 pair" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours), os.close(theirs)
    assert b"a       b           1.0000  yes" in shown


def test_check_shows_how_rows_are_read(dynsim):
    done = dynsim("check", "-", stdin=b"userId,movieId,op\n1,2,REMOVE\n1,,add\n", status=2)
    assert done.stdout == "user,item,op,time\n1,2,remove,\n"
    assert "line 3: the item is empty" in done.stderr


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        assert not {name for name, _ in attributes} & {"src", "href"}

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_ids_stay_text(dynsim, tmp_path):
    (tmp_path / "labels.csv").write_text("user,label\n=1+1,<b>bold</b>\n@cmd,jazz\n")
    dynsim(
        "report",
        "hostile.jsonl",
        "--threshold",
        0.5,
        "--labels",
        "labels.csv",
        "--output",
        "page.html",
    )
    page = Page((tmp_path / "page.html").read_text())
    assert page.tags.count("svg") == 3
    assert page.tags.count("circle") == len(HOSTILE)
    assert page.tags.count("line") == 28
    assert "script" not in page.tags
    assert "<script>alert(1)</script>" in page.text
    assert "<b>bold</b>" in page.text


@pytest.mark.parametrize("rows", ["", "a,1\n", "a,1\nb,2\n"])
def test_a_report_with_no_pairs_says_so(dynsim, tmp_path, rows):
    dynsim(
        "report",
        "-",
        "--threshold",
        0.5,
        "--output",
        "page.html",
        stdin=f"user,item\n{rows}".encode(),
    )
    assert "No pair reaches" in (tmp_path / "page.html").read_text()


def test_the_demo_without_java_says_so_and_runs_in_process(dynsim):
    done = dynsim("demo", env={"PATH": ""})
    assert "apt-get install" in done.stderr
    assert "in-process" in done.stdout
    before, _, after = done.stdout.partition("/v1/events")
    assert ("user-0011 0.867" in before, "user-0011 0.886" in after) == (True, True)
    assert ("song-1409  Northern" in before, "song-1409" in after) == (True, False)
    assert "20 pairs are gone" in done.stdout


def test_the_demo_leaves_a_server_to_play_with(tmp_path):
    log = tmp_path / "log"
    process = processes.spawn(
        [sys.executable, "-m", "dynsim", "demo", "--in-process", "--serve"], log
    )
    try:
        port = wait_until(
            lambda: re.search(r"Open http://.*:(\d+)/#user=", log.read_text()), "a page"
        )
        caller = Caller(int(port[1]))
        caller.call("/v1/events", [{"user": "visitor", "item": "song-1"}])
        caller.call("/v1/events", [{"user": "user-0010", "op": "clear"}])
        assert caller.call("/v1/items?user=user-0010")["rows"] == []
        (row,) = caller.call("/v1/recommend?user=visitor&tag=ambient&explain=true&top_k=1")["rows"]
        assert (row["because"], bool(row["title"])) == (["song-1"], True)
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    finally:
        processes.stop(process)


@pytest.mark.slow
@pytest.mark.usefixtures("java")
def test_the_demo_on_kafka_cleans_up(dynsim, tmp_path):
    (tmp_path / "scratch").mkdir()
    done = dynsim("demo", env={"TMPDIR": str(tmp_path / "scratch")})
    assert "Worker 2 has shards" in done.stdout
    assert "song-415" in done.stdout.partition("/v1/events")[2]
    assert "20 pairs are gone" in done.stdout
    assert list((tmp_path / "scratch").iterdir()) == []
