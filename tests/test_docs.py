"""Runs the examples in the README and the docs, and checks what they say is printed."""

import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from dynsim.local import processes
from tests.support.kafka import wait_until
from tests.support.server import Server

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
ON_KAFKA = re.compile(r"dynsim (broker|run|send|query|watch|reset|copy|export)\b|dynsim\.Client")
# CI runs the first two by themselves. The last needs an account, so it is only compiled.
NOT_RUN = re.compile(r"make |pip install |from aws_msk")
READY = {"broker": "Kafka is ready", "run": " ready\n"}


class Example(NamedTuple):
    page: str
    language: str
    code: str
    printed: str


EXAMPLES = [
    Example(page.stem, *found) for page in PAGES for found in BLOCK.findall(page.read_text())
]
RUN = [each for each in EXAMPLES if not NOT_RUN.match(each.code)]


def commands(example):
    if example.language == "python":
        return [[sys.executable, "-c", example.code]]
    lines = [shlex.split(line, comments=True) for line in example.code.splitlines()]
    assert {line[0] for line in lines} <= {"dynsim", "curl"}
    return [[sys.executable, "-m"] * (line[0] == "dynsim") + line for line in lines]


@pytest.fixture
def environment(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    return os.environ | {"DYNSIM_OUTPUT_FORMAT": "table"}  # as on a terminal


def output_of(command, environment):
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "example", [e for e in RUN if not ON_KAFKA.search(e.code)], ids=lambda e: e.page
)
def test_an_example_without_kafka(example, environment, tmp_path):
    printed = ""
    with contextlib.ExitStack() as running:
        for command in commands(example):
            if command[3:4] == ["serve"]:
                port = running.enter_context(Server(tmp_path / "log", *command[4:])).port
            elif command[0] == "curl":
                asked = [each.replace(":8080", f":{port}") for each in command]
                printed += output_of([*asked, "--noproxy", "*"], environment) + "\n"
            else:
                printed += output_of(command, environment)
    assert printed == (example.printed or printed)


def test_the_examples_that_are_not_run_are_few_and_compile():
    left = [each for each in EXAMPLES if each not in RUN]
    assert len(left) == 3 < len(RUN)
    for each in left:
        compile(each.code if each.language == "python" else "", each.page, "exec")


@pytest.mark.slow
def test_the_examples_on_kafka_in_the_order_of_their_pages(java, environment, tmp_path):
    port, printed = processes.free_port(), {}
    address = f"127.0.0.1:{port}"
    environment |= {"DYNSIM_PORT": str(port), "DYNSIM_BOOTSTRAP_SERVERS": address}
    with contextlib.ExitStack() as running:
        for example in (each for each in RUN if ON_KAFKA.search(each.code)):
            code = example.code.replace("/tmp/dynsim", ".").replace("127.0.0.1:9092", address)
            environment["DYNSIM_APP_ID"] = "shop" if "shop" in code else "dynsim"
            for command in commands(example._replace(code=code)):
                if sign := READY.get("".join(command[3:4])):
                    log = tmp_path / f"{example.page}-{command[3]}.log"
                    running.callback(processes.stop, processes.spawn(command, log, environment))
                    wait_until(lambda sign=sign, log=log: sign in log.read_text(), log.name, 120)
                else:
                    printed[example.page] = output_of(command, environment)
    assert printed["README"] == next(e.printed for e in RUN if e.code.startswith("dynsim pairs"))
    assert "user_b='ada'" in printed["python"]


def test_each_link_within_the_docs_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = {
                    re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles
                }
                assert anchor in slugs, (page.name, path, anchor)
