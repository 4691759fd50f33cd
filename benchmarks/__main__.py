"""Runs the benchmarks, and rewrites benchmarks/results.json and the tables in docs/."""

import argparse
import importlib
import json
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks import page
from benchmarks.data import REAL
from benchmarks.measure import WORK, Results
from dynsim.core.native import simd_path
from dynsim.local.jars import KAFKA_VERSION

SECTIONS = (
    "accuracy",
    "updates",
    "search",
    "neighbors",
    "watch",
    "recommend",
    "recommend_costs",
    "steady",
    "product_page",
    "serving",
    "serving_many",
    "copying",
    "planner",
    "threads",
    "scale",
    "sizing",
    "paper",
    "files",
    "ingest",
    "real_ingest",
    "service",
    "small_queries",
    "live_lists",
    "many_users",
)
PEERS = (
    "scipy",
    "rensa",
    "datasketch",
    "similaripy",
    "sparse_dot_topn",
    "implicit",
    "polars",
    "confluent-kafka",
)
RESULTS = Path(__file__).with_name("results.json")


def machine() -> dict[str, str]:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    peers = ", ".join(f"{name} {version(name)}" for name in PEERS)
    hardware = f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {simd_path()}"
    return {
        "Machine": hardware,
        "Software": f"Python {platform.python_version()}, Kafka {KAFKA_VERSION}, {peers}",
    }


def machines_table(machine_of: dict[str, dict[str, str]]) -> list[dict[str, str]]:
    """A run of some sections must not put its machine's name to the others."""
    rows = []
    for each in {str(each): each for each in machine_of.values()}.values():
        names = [name for name in SECTIONS if machine_of.get(name) == each]
        rows.append(each | {"Sections": "All" if names == [*SECTIONS] else ", ".join(names)})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="make bench ARGS=", description=__doc__)
    names = ", ".join(f"{start}*" for start in REAL)
    parser.add_argument("--data", type=Path, help=f"a folder of real data, in files named {names}")
    parser.add_argument(
        "--only", nargs="*", choices=SECTIONS, default=SECTIONS, help="keep the other results"
    )
    arguments = parser.parse_args()
    WORK.mkdir(exist_ok=True)
    sections = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in arguments.only:
        results = Results()
        importlib.import_module(f"benchmarks.{name}").run(results, arguments.data)
        sections.setdefault("machines", {})[name], sections[name] = machine(), results.tables
        RESULTS.write_text(json.dumps(sections, indent=1) + "\n")
    tables: page.Tables = {"machine": machines_table(sections.get("machines", {}))}
    for name in SECTIONS:
        for table, rows in sections.get(name, {}).items():
            tables.setdefault(table, []).extend(rows)
    page.fill_tables(tables)
    page.draw_plots(tables)


if __name__ == "__main__":
    main()
