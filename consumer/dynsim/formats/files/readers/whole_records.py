"""Reads any kind of table as whole records, for files that are small beside the events."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from dynsim.errors import InputError, excerpt
from dynsim.formats.files.containers import Content
from dynsim.formats.files.guessing.table_layout import open_text, study
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers import spreadsheets
from dynsim.formats.files.readers.columnar import read_rows
from dynsim.formats.files.readers.json_records import (
    Records,
    decode_lines,
    decode_values,
    json_shape,
)
from dynsim.formats.files.readers.splitting import Splitter
from dynsim.formats.files.refusals import refuse_other_text_kinds
from dynsim.formats.files.text import Block, Text
from dynsim.formats.mapping import FieldMapping

Numbered = list[tuple[int, dict[str, Any]]]  # each record, after its line


class RecordsReader:
    """`numbered` says that columns are asked for by number. `is_typed` is set by reading."""

    def __init__(
        self,
        options: FileOptions,
        notes: Notes,
        is_header: Callable[[list[str]], bool],
        *,
        numbered: bool,
    ) -> None:
        self._options, self._notes = options, notes
        self._is_header, self._numbered = is_header, numbered
        self.is_typed = True

    def read(self, content: Content) -> Numbered:
        options, notes = self._options, self._notes
        if content.kind == "index":
            raise InputError("this is a saved index, and not a table")
        notes.unit = "line" if content.kind == "text" else "row"
        if content.kind == "excel":
            blocks = spreadsheets.sheet_blocks(content.stream, options.sheet, FieldMapping(), notes)
            return list(self._from_text(blocks, spreadsheets.DELIMITER))
        if content.kind != "text":
            return list(self._from_values(read_rows(content)))
        text = Text(content.head, content.stream, options.encoding, notes)
        refuse_other_text_kinds(text.start)
        if (shape := json_shape(text)) is None:
            return list(self._from_text(text.blocks(), options.delimiter))
        runs = map(decode_lines, text.blocks()) if shape == "lines" else decode_values(text)
        return list(self._from_values(runs))

    def _from_values(self, runs: Iterator[Records]) -> Iterator[tuple[int, dict[str, Any]]]:
        for records in runs:
            for row in records.bad:
                self._notes.reject(*row)
            for line, value in zip(records.lines, records.values, strict=True):
                if isinstance(value, dict):
                    yield line, value
                else:
                    self._notes.reject(line, f"a record must be an object, not {excerpt(value)}")

    def _from_text(
        self, blocks: Iterator[Block], delimiter: str | None
    ) -> Iterator[tuple[int, dict[str, Any]]]:
        self.is_typed, notes = False, self._notes
        opening, header = open_text(blocks), self._options.header
        if not (
            table := study(
                opening, self._is_header, notes, delimiter, header, numbered=self._numbered
            )
        ):
            return
        names = table.layout.names
        if repeated := [name for name in names if name and names.count(name) > 1]:
            raise InputError(f"two columns are named {excerpt(repeated[0])}")
        splitter = Splitter(table.layout.delimiter, len(names))
        for block in itertools.chain(table.blocks, [None]):
            for line, cells, swallows in splitter.rows(block):
                if cells is None or swallows:
                    notes.reject(line, "a quote opens here, and is not closed in this row")
                    continue
                cells = [cell.strip() for cell in cells]
                if (
                    not any(cells)
                    or cells == names
                    or (cells[0].startswith("#") and len(cells) != len(names))
                ):
                    continue
                if any(cells[len(names) :]):
                    notes.reject(
                        line,
                        f"it has {len(cells)} cells for {len(names)} columns; "
                        "quote a cell that holds the separator",
                    )
                else:
                    yield (
                        line,
                        dict(itertools.zip_longest(names, cells[: len(names)], fillvalue="")),
                    )
