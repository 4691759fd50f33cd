"""Writes the results into the docs: tables between their marks, and one picture of plots."""

import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

DOCS = Path(__file__).parents[1] / "docs"

Tables = dict[str, list[dict[str, Any]]]


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _markdown(rows: list[dict[str, Any]]) -> str:
    rules = ["---" if isinstance(value, str) else "--:" for value in rows[0].values()]
    lines = [rows[0], rules, *(map(_cell, row.values()) for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def fill_tables(tables: Tables) -> None:
    def fill(found: re.Match[str]) -> str:
        return (
            f"{found[1]}\n{_markdown(tables[found[2]])}\n{found[3]}"
            if found[2] in tables
            else found[0]
        )

    marked = re.compile(r"(<!-- table: ([a-z ]+) -->\n).*?(<!-- end -->)", re.S)
    for page in (DOCS / "benchmarks.md", DOCS / "capacity.md"):
        page.write_text(marked.sub(fill, page.read_text()))


def _bars(axes: plt.Axes, title: str, rows: list[dict[str, Any]], column: str) -> None:
    names = [str(row.get("Method") or row["Reader"]).replace(", ", ",\n") for row in rows]
    colours = ["#0072b2" if name.startswith("dynsim") else "#a9b1bc" for name in names]
    axes.bar_label(
        axes.barh(names, [row[column] for row in rows], color=colours), fmt="%.3g", padding=3
    )
    axes.invert_yaxis()
    axes.margins(x=0.18)
    axes.set(title=title, xlabel=column)


def _lines(axes: plt.Axes, title: str, rows: list[dict[str, Any]], x: str, unit: str) -> None:
    for name in list(rows[0])[list(rows[0]).index(x) + 1 :]:
        axes.loglog([row[x] for row in rows], [row[name] for row in rows], "o-", label=name)
    notes = [f"\n({row['Users']:,} users)" if "Users" in row else "" for row in rows]
    labels = [f"{row[x]:,}{note}" for row, note in zip(rows, notes, strict=True)]
    axes.set_xticks([row[x] for row in rows], labels)
    axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    axes.set(title=title, xlabel=x, ylabel=unit)
    axes.legend(fontsize=8, frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.25))


def draw_plots(tables: Tables) -> None:
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 9})
    figure, (top, bottom) = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
    first = tables["search"][0]["Data"]
    _bars(top[0], "Updates", tables["updates"], "Million events a second")
    _bars(
        top[1],
        f"All pairs, {first}",
        [r for r in tables["search"] if r["Data"] == first],
        "Seconds",
    )
    _bars(top[2], "Kafka ingest", tables["ingest"], "Million events a second")
    for axes, stream in zip(bottom, ("Adds only", "10% removals"), strict=False):
        rows = [row for row in tables["running time"] if row["Stream"] == stream]
        _lines(axes, f"Running time: {stream.lower()}", rows, "Items", "Seconds")
    _lines(
        bottom[2],
        "Error, for high and low similarity",
        tables["deviation"],
        "Sample size or buckets",
        "Mean squared deviation",
    )
    figure.savefig(DOCS / "benchmarks.png", dpi=100)
