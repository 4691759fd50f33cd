"""Splits lines into cells one row at a time, for text that is too untidy for Arrow's reader."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from dynsim.errors import excerpt
from dynsim.formats.files.text import MAX_LINE_BYTES, Block

WHITESPACE = " "
STAND_IN = "\x1f"  # for a delimiter of several characters, which no CSV reader takes

SEPARATOR_LINE = re.compile(r'"?sep=(.)"?', re.IGNORECASE)  # for Excel

# Programs that write other delimiters often leave quotes as they are.
_ALWAYS_QUOTED = (",", ";")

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

    def __init__(self, lines: Iterator[str], delimiter: str) -> None:
        separator = delimiter if len(delimiter) == 1 else STAND_IN
        if delimiter == WHITESPACE:
            ended = (line.strip().replace("\t", " ") + "\n" for line in lines)
        else:
            ended = (line.replace(delimiter, separator) + "\n" for line in lines)
        reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
        self.cells: list[str] | None = None
        self.ran_out = False
        try:
            self.cells = next(reader, [])
        except csv.Error as error:
            self.ran_out = "end of data" in str(error)
        if self.cells and separator != delimiter:
            self.cells = [cell.replace(separator, delimiter) for cell in self.cells]
        self.line_count = reader.line_num


def split_loosely(line: str, delimiter: str) -> list[str]:
    """Text may follow a closing quote: a stray space, or a name like "Weird Al" Yankovic."""
    if '"' in line:
        for text in (line, re.sub(rf'(?<=") +(?={re.escape(delimiter)}|$)', "", line)):
            if (cells := _QuotedRow(iter([text]), delimiter).cells) is not None:
                return cells
    return _split_plainly(line, delimiter)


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
            quoted = _QuotedRow(map(lines.__getitem__, range(at, len(lines))), self._delimiter)
            if quoted.ran_out and block and not self._are_rows(lines[at : at + 2], stray=True):
                self._held, self._held_from = lines[at:], first + at
                return
            row, taken = self._judge(first + at, lines[at : at + quoted.line_count], quoted)
            yield row
            at += taken

    def _judge(self, number: int, lines: list[str], quoted: _QuotedRow) -> tuple[Row, int]:
        """Returns the row, and how many of the lines it takes."""
        cells = quoted.cells
        if cells is None and len(lines) == 1 and not quoted.ran_out:
            return Row(number, split_loosely(lines[0], self._delimiter)), 1
        is_sound = cells is not None and self._width in (0, len(cells))
        suspects = lines if is_sound and len(lines) > 1 else [] if is_sound else lines[:1]
        if self._are_rows(suspects, stray=True):
            return Row(number, _split_plainly(lines[0], self._delimiter)), 1
        if cells is None:
            return Row(number, None), 1
        return Row(number, cells, len(lines) > 1 and self._are_rows(lines)), len(lines)

    def _are_rows(self, lines: list[str], *, stray: bool = False) -> bool:
        """Whether each would be a row like the first, if quotes meant nothing."""
        if not lines or (stray and not self._quotes_may_stray):
            return False
        rows = [_split_plainly(line, self._delimiter) for line in lines]
        if not self._width:
            return stray
        starts = {(row[0].isdecimal(), " " in row[0]) for row in rows if row}
        return all(len(row) == self._width for row in rows) and (stray or len(starts) == 1)
