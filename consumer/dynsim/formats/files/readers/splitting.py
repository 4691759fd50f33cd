"""Splits lines into cells one row at a time, for text that is too untidy for Arrow's reader."""

import csv
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from dynsim.errors import excerpt
from dynsim.formats.files.text import MAX_LINE_BYTES, Block

WHITESPACE = " "
STAND_IN = "\x1f"  # for a delimiter of several characters, which no CSV reader takes

SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # for Excel

# Programs that write other delimiters often leave quotes as they are.
_ALWAYS_QUOTED = (",", ";")
_MOST_LINES_IN_A_ROW = 10_000
_MOST_WORDS_IN_AN_ID = 3

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


class Row(NamedTuple):
    """`cells` is None if a quote is never closed. `swallows` says that one seems to hold rows."""

    line: int
    cells: list[str] | None
    swallows: bool = False


def name_of(delimiter: str) -> str:
    return {WHITESPACE: "spaces and tabs", "\t": "tabs"}.get(delimiter) or excerpt(delimiter)


def _split_plainly(line: str, delimiter: str) -> list[str]:
    return line.split(None if delimiter == WHITESPACE else delimiter)


class _QuotedRow:
    """Reads one row by CSV's rules, from as many lines as it needs."""

    def __init__(self, lines: Iterator[str], delimiter: str, escape: str | None = None) -> None:
        separator = delimiter if len(delimiter) == 1 else STAND_IN
        if delimiter == WHITESPACE:
            ended = (line.strip().replace("\t", " ") + "\n" for line in lines)
        else:
            ended = (line.replace(delimiter, separator) + "\n" for line in lines)
        rules: Any = {"delimiter": separator, "escapechar": escape, "skipinitialspace": True}
        reader = csv.reader(ended, strict=True, **rules)
        self.cells: list[str] | None = None
        self.ran_out = False
        try:
            self.cells = next(reader, [])
        except csv.Error as error:
            self.ran_out = "end of data" in str(error)
        if self.cells and separator != delimiter:
            self.cells = [cell.replace(separator, delimiter) for cell in self.cells]
        self.line_count = reader.line_num


def _split_escaped(line: str, delimiter: str) -> list[str] | None:
    """Spark and MySQL put a backslash before a quote, where CSV doubles it."""
    is_escaped = '\\"' in line and delimiter != "\\"
    return _QuotedRow(iter([line]), delimiter, "\\").cells if is_escaped else None


def split_loosely(line: str, delimiter: str) -> list[str]:
    """Text may follow a closing quote: a stray space, or a name like "Weird Al" Yankovic."""
    if '"' not in line:
        return _split_plainly(line, delimiter)
    tidied = re.sub(rf'(?<=") +(?={re.escape(delimiter)}|$)', "", line)
    return (
        _QuotedRow(iter([line]), delimiter).cells
        or _split_escaped(line, delimiter)
        or _QuotedRow(iter([tidied]), delimiter).cells
        or _split_plainly(line, delimiter)
    )


class Splitter:
    """Takes a text's blocks in order. `width` is the number of columns, or 0 if rows differ."""

    def __init__(self, delimiter: str, width: int = 0) -> None:
        self._delimiter, self._width = delimiter, width
        self._quotes_may_stray = delimiter not in _ALWAYS_QUOTED
        self._held: list[str] = []  # a row whose quote may be closed in the next block
        self._held_from = 0

    @property
    def is_between_rows(self) -> bool:
        return not self._held

    def rows(self, block: Block | None) -> Iterator[Row]:
        """None stands for the end of the text."""
        first = block.first_line if block and not self._held else self._held_from
        lines, self._held, at = self._held + (block.lines() if block else []), [], 0
        while at < len(lines):
            line = lines[at]
            if '"' not in line or (line.startswith("#") and line.count('"') % 2):
                yield Row(first + at, _split_plainly(line, self._delimiter))
                at += 1
                continue
            reach = range(at, min(at + _MOST_LINES_IN_A_ROW, len(lines)))
            quoted = _QuotedRow(map(lines.__getitem__, reach), self._delimiter)
            if quoted.ran_out and block and len(reach) < _MOST_LINES_IN_A_ROW:
                self._held, self._held_from = lines[at:], first + at
                return
            row, taken = self._judge(first + at, lines[at : at + quoted.line_count], quoted)
            yield row
            at += taken

    def _judge(self, number: int, lines: list[str], quoted: _QuotedRow) -> tuple[Row, int]:
        """Returns the row, and how many of the lines it takes."""
        plain = _split_plainly(lines[0], self._delimiter)
        if self._fits(quoted.cells) and len(lines) == 1:
            return Row(number, quoted.cells), 1
        if self._fits(escaped := _split_escaped(lines[0], self._delimiter)):
            return Row(number, escaped), 1
        if self._fits(quoted.cells):
            swallows = self._look_like_rows(lines)
            if self._quotes_may_stray and (swallows or not self._width):
                return Row(number, plain), 1
            return Row(number, quoted.cells, swallows), len(lines)
        if quoted.cells is None and len(lines) == 1 and not quoted.ran_out:
            return Row(number, split_loosely(lines[0], self._delimiter)), 1
        if self._quotes_may_stray and self._fits(plain):
            return Row(number, plain), 1
        return Row(number, quoted.cells), 1 if quoted.cells is None else len(lines)

    def _fits(self, cells: list[str] | None) -> bool:
        return cells is not None and self._width in (0, len(cells))

    def _look_like_rows(self, lines: list[str]) -> bool:
        """Whether each would be a row like the first, if quotes meant nothing."""
        first, *others = (_split_plainly(line, self._delimiter) for line in lines)
        if not all(len(row) == self._width > 0 for row in (first, *others)):
            return False
        if first[0].isdecimal():
            return all(row[0].isdecimal() for row in others)
        return all(len(row[0].split()) <= _MOST_WORDS_IN_AN_ID for row in others)
