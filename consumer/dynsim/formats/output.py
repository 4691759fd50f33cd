"""Writes rows for programs, spreadsheets and people. Ids cannot act in the last two."""

import csv
import itertools
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TextIO

from rich.cells import cell_len

OutputFormat = Literal["csv", "jsonl", "table"]

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Where the decimal mark is a comma, a spreadsheet starts a new cell at each semicolon.
_FORMULA = re.compile(
    r'(?:\A|(?<=;))(?!-[0-9]+\Z)(?=(?:(?<=;)[\s"]*|\s*)[=+\-@\uff1d\uff0b\uff0d\uff20])'
)
_ROWS_TO_MEASURE = 1000


def printable(text: str) -> str:
    """Spells out the characters that a terminal would obey."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def _csv_cell(value: object) -> object:
    if isinstance(value, list):
        value = "|".join(value)
    if isinstance(value, str):
        if value.isalnum():
            return value
        return printable(_FORMULA.sub("'", value))
    if isinstance(value, bool):
        return "true" if value else "false"
    return _with_decimals(value) if isinstance(value, float) else value


def _with_decimals(value: float) -> str:
    """At least six decimals, and as many more as it takes to read back the same number."""
    padded = f"{value:.6f}"
    return padded if float(padded) == value else repr(value)


def _json_cell(value: object) -> str:
    return _with_decimals(value) if isinstance(value, float) else json.dumps(value)


def _table_cell(value: object) -> str:
    if isinstance(value, list):
        value = ", ".join(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4f}"
    return f"{value:,}" if isinstance(value, int) else printable(str(value or ""))


def _write_table(out: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    rows = iter(rows)
    first = list(itertools.islice(rows, _ROWS_TO_MEASURE))
    columns = list(zip(header, *first, strict=True))
    widths = [max(cell_len(_table_cell(value)) for value in column) for column in columns]
    numeric = [type(column[-1]) in (int, float) for column in columns]
    for row in itertools.chain([header, ["-" * width for width in widths]], first, rows):
        cells = []
        for value, width, to_right in zip(row, widths, numeric, strict=True):
            text = _table_cell(value)
            padding = " " * (width - cell_len(text))
            cells.append(padding + text if to_right else text + padding)
        out.write("  ".join(cells).rstrip() + "\n")


def write_rows(
    out: TextIO, style: OutputFormat, header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    if style == "table":
        _write_table(out, header, rows)
    elif style == "jsonl":
        line = "{{" + ", ".join(f'"{name}": {{}}' for name in header) + "}}\n"
        out.writelines(line.format(*map(_json_cell, row)) for row in rows)
    else:
        writer = csv.writer(out, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(map(_csv_cell, row) for row in rows)
    out.flush()
