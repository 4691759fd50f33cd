"""Reads lines that hold many items: `--layout lists` and `--layout baskets`."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from dynsim.formats.field_names import is_usual_name
from dynsim.formats.files import arrays
from dynsim.formats.files.cells import ROWS_TO_STUDY, BadRow, Cells
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.splitting import (
    SEPARATOR_LINE,
    WHITESPACE,
    Row,
    Splitter,
    name_of,
    split_loosely,
)
from dynsim.formats.files.text import Block

_DELIMITERS = ("\t", ",", ";", "|", "::")
_BRACKETS = ("[]", "{}", "()")
_NUMBERS = re.compile(r"[0-9]+([,;| ] ?[0-9]+)+")
_COMMENTS = {"lists": re.compile(r"\s*[#%]"), "baskets": re.compile(r"\s*[#%](\s|$)")}


def _items_in(cell: str) -> list[str]:
    """A cell may itself be a list, as a data frame or a database prints one."""
    if _NUMBERS.fullmatch(cell):
        return re.findall("[0-9]+", cell)
    if cell[0] + cell[-1] not in _BRACKETS:
        return [cell]
    quoted_or_bare = r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s](?:[^,]*[^,\s])?)"""
    if _NUMBERS.fullmatch(inner := " ".join(cell[1:-1].split())):
        return re.findall("[0-9]+", inner)
    return ["".join(groups) for groups in re.findall(quoted_or_bare, cell[1:-1])]


def _guess_delimiter(lines: list[str], notes: Notes) -> str:
    counts = {each: sum(each in line for line in lines) for each in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    spaced = sum(len(line.split()) > 1 for line in lines)
    only_numbers = all(word.isdecimal() for line in lines for word in line.split())
    if counts[best] * 10 <= spaced or only_numbers or not counts[best]:
        return WHITESPACE
    rivals = [each for each in _DELIMITERS if each != best and counts[each] * 2 > counts[best]]
    if rivals and best != "\t":
        notes.warn(
            f"the separator could be {name_of(best)} or {name_of(rivals[0])}, and "
            f"{name_of(best)} was taken; --delimiter names it"
        )
    return best


class ListReader:
    """A basket's user is its line's number, after the `lines_before` of earlier files."""

    def __init__(self, options: FileOptions, notes: Notes, lines_before: int) -> None:
        self._options, self._notes = options, notes
        self._baskets, self._comment = options.layout == "baskets", _COMMENTS[options.layout]
        self._lines_before = self.lines_read = lines_before
        self._start = self._comments = 0
        self._user_suffix = ""
        self._has_list_cells = False

    def read(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        splitter = None
        for block in blocks:
            self.lines_read = self._lines_before + block.next_line - 1
            splitter = splitter or self._study(block)
            yield self._cells((splitter or Splitter(WHITESPACE)).rows(block))
        if splitter:
            yield self._cells(splitter.rows(None))
        if self._comments:
            self._notes.note(f"comment lines, which were not read: {self._comments:,}", "comments")

    def _study(self, block: Block) -> Splitter | None:
        """None if the block holds only comments."""
        numbered = enumerate(block.lines(), block.first_line)
        full = ((n, line) for n, line in numbered if line.strip() and not self._comment.match(line))
        if not (first := dict(itertools.islice(full, ROWS_TO_STUDY))):
            return None
        delimiter = self._options.delimiter
        if (declared := SEPARATOR_LINE.fullmatch(first[min(first)])) and len(first) > 1:
            self._start, delimiter = min(first) + 1, delimiter or declared[1]
            del first[min(first)]
        delimiter = delimiter or _guess_delimiter(list(first.values()), self._notes)
        rows = [
            [c.strip() for c in split_loosely(line, delimiter) if c.strip()]
            for line in first.values()
        ]
        names = [re.sub(r"[ _]?[0-9]+$", "", name) for name in rows[0]]
        is_named = len(names) > 1 and all(map(is_usual_name, names[:2]))
        header = self._options.header
        if header or (header is None and is_named and not (self._baskets and names[0] != names[1])):
            self._start, rows = min(first) + 1, rows[1:]
            self._notes.note(f"line {min(first)} is a header; --no-header reads it as ids")
        if not self._baskets:
            self._user_suffix = ":" * all(row[0].endswith(":") for row in rows if row)
        width = 1 if self._baskets else 2
        self._has_list_cells = all(len(row) <= width for row in rows) and any(
            len(_items_in(row[-1])) > 1 for row in rows if len(row) == width
        )
        what = (
            "the items of a user with its number"
            if self._baskets
            else "a user and then their items"
        )
        self._notes.note(
            f"reading each line as {what}, separated by {name_of(delimiter)}; "
            "--delimiter changes that"
        )
        return Splitter(delimiter)

    def _cells(self, rows: Iterator[Row]) -> Cells:
        users: list[str] = []
        items: list[str] = []
        lines, counts = [], []
        bad: list[BadRow] = []
        for line, cells, _ in rows:
            if cells is None:
                bad.append((line, "a quote opens here and is not closed"))
            elif cells and self._comment.match(cells[0]):
                self._comments += 1
            elif cells and line >= self._start:
                held = list(filter(None, map(str.strip, cells[not self._baskets :])))
                if self._has_list_cells:
                    held = [item for cell in held for item in _items_in(cell)]
                user = str(self._lines_before + line) if self._baskets else cells[0].strip()
                users.append(user.removesuffix(self._user_suffix))
                items += held
                lines.append(line)
                counts.append(len(held))
        places = np.repeat(np.arange(len(users)), counts)
        columns = {
            "user": arrays.take(arrays.strings(users), places),
            "item": arrays.strings(items),
        }
        return Cells(columns, np.array(lines, np.int64)[places], bad)
