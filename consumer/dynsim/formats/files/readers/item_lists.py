"""Reads lines that hold many items: `--layout lists` and `--layout baskets`."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from dynsim.formats.files import arrays
from dynsim.formats.files.cells import ROWS_TO_STUDY, BadRow, Cells
from dynsim.formats.files.guessing import list_shapes
from dynsim.formats.files.guessing.list_shapes import AFTER_LEAD, LEAD, ListShape
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers.splitting import WHITESPACE, Row, Splitter, name_of
from dynsim.formats.files.text import Block
from dynsim.formats.mapping import FieldMapping

_COMMENT = re.compile(r"\s*[#%]")
_SPACED_COMMENT = re.compile(r"\s*[#%](\s|$)")  # a line may start with a hashtag, or with #1001


class ListReader:
    """A basket's user is its line's number, counted on from the earlier files'."""

    def __init__(self, options: FileOptions, mapping: FieldMapping, notes: Notes) -> None:
        self._options, self._mapping, self._notes = options, mapping, notes
        self._baskets = options.layout == "baskets"
        has_a_later_user = (mapping.user_field or "").isdecimal() and mapping.user_field != "1"
        self._comment = _SPACED_COMMENT if self._baskets or has_a_later_user else _COMMENT
        self._lines_before = notes.reading.basket_lines
        self._comments = 0

    def read(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        shape, splitter = None, Splitter(WHITESPACE)
        for block in blocks:
            self._notes.reading.basket_lines = self._lines_before + block.next_line - 1
            if shape is None and (shape := self._study(block)):
                splitter = Splitter(shape.delimiter)
            if shape and shape.delimiter == AFTER_LEAD and not self._baskets:
                block = block._replace(
                    data=LEAD.sub(rf"\1{AFTER_LEAD}", block.data.decode()).encode()
                )
            yield self._cells(splitter.rows(block), shape)
        yield self._cells(splitter.rows(None), shape)
        if self._comments:
            self._notes.note(f"comment lines, which were not read: {self._comments:,}", "comments")

    def _study(self, block: Block) -> ListShape | None:
        """None if the block holds only comments."""
        numbered = enumerate(block.lines(), block.first_line)
        full = ((n, line) for n, line in numbered if line.strip() and not self._comment.match(line))
        if not (first := dict(itertools.islice(full, ROWS_TO_STUDY))):
            return None
        shape = list_shapes.study(first, self._options, self._mapping, self._notes)
        what = "the items of a user with its number" if self._baskets else "a user and their items"
        how = f"separated by {name_of(shape.delimiter)}"
        if shape.items_at is not None:
            how = f"in brackets or separated by {name_of(shape.within)}"
        self._notes.note(f"reading each line as {what}, {how}; --delimiter changes that")
        return shape

    def _cells(self, rows: Iterator[Row], shape: ListShape | None) -> Cells:
        users: list[str] = []
        items: list[str] = []
        lines, counts = [], []
        bad: list[BadRow] = []
        for line, cells, _ in rows:
            if cells is None:
                bad.append((line, "a quote opens here and is not closed"))
            elif cells and self._comment.match(cells[0]):
                self._comments += 1
            elif shape and line >= shape.start and (held := shape.items(cells)):
                basket = str(self._lines_before + line)
                users.append(basket if self._baskets else "".join(cells[shape.user_at :][:1]))
                items += held
                lines.append(line)
                counts.append(len(held))
        places = np.repeat(np.arange(len(users)), counts)
        columns = {
            "user": arrays.take(arrays.strings(users), places),
            "item": arrays.strings(items),
        }
        return Cells(columns, np.array(lines, np.int64)[places], bad)
