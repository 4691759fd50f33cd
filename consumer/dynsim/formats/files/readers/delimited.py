"""Reads the used columns of CSV, TSV and edge lists.

Arrow reads each block that is tidy. Any other is split row by row, which can name a bad line.
"""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import standard_role
from dynsim.formats.files import arrays
from dynsim.formats.files.cells import UNREAD, BadRow, Cells, joined
from dynsim.formats.files.guessing.table_layout import Layout
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.readers.splitting import STAND_IN, WHITESPACE, Row, Splitter
from dynsim.formats.files.text import Block

LISTS_HINT = "if each line lists many items, pass --layout lists or --layout baskets"

_ROW_NAMES_HINT = "if each row starts with its number, write the file without those"
_STANDARD_NAMES = ("user", "user_id", "userId", "userID", "item", "item_id", "itemId", "itemID")
_PIECE_BYTES = 1 << 15
_ROW_COUNT = re.compile(r"\(\d+ rows?\)")


def _matches(data: bytes, pattern: str) -> bool:
    """By Arrow's regular expressions, which take one pass whatever the pattern."""
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, ends, pa.py_buffer(data)])
    return bool(arrays.mask(pc.match_substring_regex(whole, pattern))[0])


def _with_single_spaces(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    if not _matches(data, r"(?m)  |^ | $"):
        return data
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").removeprefix(b" ")


def _full_lines(first: int, data: bytes) -> Array:
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    return first + np.flatnonzero(np.diff(ends, prepend=-1) > 1)


class DelimitedReader:
    """`places` gives the column of each role, from 0."""

    def __init__(self, layout: Layout, places: Mapping[str, int], notes: Notes) -> None:
        self._layout, self._places, self._notes = layout, places, notes
        self._width = len(layout.names)
        self._splitter = Splitter(layout.delimiter, self._width)
        self._header_names = {name.casefold() for name in layout.names if layout.has_header}
        words = (*layout.names, *_STANDARD_NAMES)
        self._header_words = {each for w in words for each in (w, w.lower(), w.upper(), w.title())}
        self._header_word_column = arrays.strings(list(self._header_words))
        self._named_width = max(place for place, name in enumerate(layout.names, 1) if name)
        one_byte = len(layout.delimiter.encode()) == 1
        self._separator = layout.delimiter if one_byte else STAND_IN
        between = f"\\x{ord(self._separator):02x}"
        cell = rf'"(?:[^"\n]|"")*"|[^" {between}\n][^{between}\n]*| [^"{between}\n]*|'
        self._tidy_quotes = rf"^(?:(?:{cell})[{between}\n])*$"
        self.comments = 0

    def read(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        for block in (block for block in blocks if block.data):
            # In smaller pieces, most of an untidy block is tidy.
            yield self._read_tidy(block) or joined(
                list(map(self._read, block.pieces(_PIECE_BYTES)))
            )
        yield self._read_rows(self._splitter.rows(None))

    def _read(self, block: Block) -> Cells:
        return self._read_tidy(block) or self._read_rows(self._splitter.rows(block))

    def _tidy_text(self, data: bytes) -> bytes | None:
        delimiter = self._layout.delimiter
        if delimiter == WHITESPACE:
            data = _with_single_spaces(data) if b'"' not in data else b""
        elif delimiter != self._separator:
            if b'"' in data or STAND_IN.encode() in data:
                return None
            data = data.replace(delimiter.encode(), STAND_IN.encode())
        if (b"#" in data or b"%" in data) and _matches(data, r'(?m)^[ \t"]*[#%]'):
            return None
        return None if b'"' in data and not _matches(data, self._tidy_quotes) else data

    def _read_tidy(self, block: Block) -> Cells | None:
        if not self._splitter.is_between_rows or not (data := self._tidy_text(block.data)):
            return None
        names = [str(place) for place in range(self._width)]
        used = dict.fromkeys((names[place] for place in self._places.values()), arrays.STRING)
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
                csv.ParseOptions(delimiter=self._separator),
                csv.ConvertOptions(check_utf8=False, column_types=used, include_columns=used),
            )
        except pa.ArrowInvalid:
            return None
        (batch,) = table.combine_chunks().to_batches() or [None]
        if batch is None:
            return None
        columns = {role: batch[names[place]] for role, place in self._places.items()}
        if not self._are_plainly_users(next(iter(columns.values()))):
            return None
        if len(batch) == block.line_count:
            return Cells(columns, np.arange(block.first_line, block.next_line))
        return Cells(columns, _full_lines(block.first_line, data))

    def _are_plainly_users(self, users: arrays.Arrow) -> bool:
        """False if a row may be blank, or a header."""
        if arrays.mask(pc.ascii_is_decimal(users)).all():
            return True
        users = arrays.trimmed(users)
        has_header = (
            self._layout.has_header and arrays.mask(pc.is_in(users, self._header_word_column)).any()
        )
        return bool(arrays.lengths(users).all()) and not has_header

    def _read_rows(self, rows: Iterator[Row]) -> Cells:
        kept: list[list[str]] = []
        lines: list[int] = []
        bad: list[BadRow] = []
        for row in rows:
            if row.cells is None:
                bad.append((row.line, "a quote opens here and is not closed"))
            elif not self._is_event(row.line, row.cells):
                continue
            elif problem := self._problem(row, row.cells):
                bad.append((row.line, problem))
            else:
                kept.append(row.cells + [""] * (self._width - len(row.cells)))
                lines.append(row.line)
        columns = {
            role: arrays.strings([cells[place] for cells in kept])
            for role, place in self._places.items()
        }
        return Cells(columns, np.array(lines, np.int64), bad)

    def _is_event(self, line: int, cells: list[str]) -> bool:
        start = cells[0].strip() if cells else ""
        if start.isdecimal():
            return True
        if start.startswith(("#", "%")) and self._is_comment(cells):
            self.comments += 1
            return False
        return any(map(str.strip, cells)) and not self._is_header_again(line, cells)

    def _is_comment(self, cells: list[str]) -> bool:
        start = cells[0].lstrip()
        # Under a header, a full row that starts with # and no space is a hashtag.
        is_hashtag = len(cells) == self._width and not start.startswith("# ")
        return not self._layout.has_header or (start.startswith("#") and not is_hashtag)

    def _is_header_again(self, line: int, cells: list[str]) -> bool:
        """Files that were joined have several."""
        user = cells[min(next(iter(self._places.values())), len(cells) - 1)].strip()
        if not self._header_names or user not in self._header_words:
            return False
        names = [cell.strip().casefold() for cell in cells]
        ours = [name.casefold() for name in self._layout.names]
        roles = [standard_role(name) or name for name in names]
        if roles == [standard_role(name) or name for name in ours]:
            return True
        if set(names) == self._header_names or {"user", "item"} <= set(roles):
            raise InputError(
                f"line {line} is a second header, with other columns or another order: "
                f"{excerpt(', '.join(cells))}; give each file by itself, with --input"
            )
        return False

    def _problem(self, row: Row, cells: list[str]) -> str | None:
        if len(cells) > self._width and any(map(str.strip, cells[self._width :])):
            hint = _ROW_NAMES_HINT if self._layout.has_header else LISTS_HINT
            return (
                f"the row has {len(cells)} columns, not {self._width}; "
                f"quote any id that holds the separator, or {hint}"
            )
        if len(cells) == 1 < self._width and _ROW_COUNT.fullmatch(cells[0]):
            return "this is psql's count of rows; export the table with psql --csv"
        if row.swallows:
            used = (place for role, place in self._places.items() if not role.startswith(UNREAD))
            if any("\n" in cells[place] for place in used if place < len(cells)):
                return "a quote opens here, and takes in the rows after it"
            self._notes.warn(
                f"line {row.line}: a quote opens here, and what it holds looks like further rows, "
                "which were not read; if they are rows, delete the quote",
                "quote",
            )
        if len(cells) < self._named_width and all(
            self._places.get(r, 0) < len(cells) for r in ("user", "item")
        ):
            lacks_op = self._places.get("op", -1) >= len(cells)
            self._notes.warn(
                f"line {row.line} is short, with {len(cells)} of {self._width} cells, and was read "
                f"{'as an add' if lacks_op else 'as if the last were empty'}, as is any other like "
                "it; check that no cell is lost, and that the file is whole",
                "short row",
            )
        return None
