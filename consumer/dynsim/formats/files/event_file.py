"""Reads the events in a file of any supported kind, which it tells from the content."""

import contextlib
import dataclasses
import heapq
from collections.abc import Callable, Iterator, Mapping
from typing import BinaryIO

from dynsim.core.events import Event, EventBatch
from dynsim.errors import InputError
from dynsim.formats.field_names import same_ids
from dynsim.formats.files.cell_events import CellEvents
from dynsim.formats.files.cells import BadRow, Cells
from dynsim.formats.files.containers import Content, unpacked
from dynsim.formats.files.event_columns import EventColumns
from dynsim.formats.files.guessing.field_choice import FieldChooser
from dynsim.formats.files.guessing.idle_flags import warn_of_idle_flags
from dynsim.formats.files.notes import EnoughBadRows, Notes, Reading
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers import matrix_market, spreadsheets
from dynsim.formats.files.readers.columnar import read_columns, read_rows
from dynsim.formats.files.readers.item_lists import ListReader
from dynsim.formats.files.readers.json_cells import JsonCells
from dynsim.formats.files.readers.json_records import (
    Records,
    decode_lines,
    decode_values,
    json_shape,
)
from dynsim.formats.files.readers.tables import read_table
from dynsim.formats.files.refusals import refuse_other_text_kinds
from dynsim.formats.files.text import Block, Text
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.records import RecordReader
from dynsim.formats.values import TimeReader

Run = tuple[EventColumns | None, list[BadRow]]


class EventFile:
    """`notify` hears what was chosen or skipped, and `warn` what is in doubt.

    Without `read_time`, times are not read. The files of one run share a `reading`.
    """

    def __init__(
        self,
        stream: BinaryIO | Content,
        mapping: FieldMapping,
        options: FileOptions,
        read_time: TimeReader | None,
        notify: Callable[[str], None],
        *,
        warn: Callable[[str], None] | None = None,
        folder_columns: Mapping[str, str] | None = None,
        reading: Reading | None = None,
    ) -> None:
        self._stream, self._mapping, self._options = stream, mapping, options
        self._notes = Notes(options, notify, warn, reading)
        self._chooser = FieldChooser(mapping, read_time, folder_columns or {}, self._notes)
        self._is_change_stream = mapping.event_format != "plain"
        self._undirected = options.undirected

    @property
    def skipped(self) -> int:
        """The bad rows so far, in all the files of its run."""
        return self._notes.reading.skipped

    def batches(self) -> Iterator[EventBatch]:
        return (each.to_batch(in_order=self._is_change_stream) for each in self.columns())

    def columns(self) -> Iterator[EventColumns]:
        """A run's bad rows are reported before any of its events is given."""
        with contextlib.suppress(EnoughBadRows):
            for events, bad in self._runs():
                for row in bad:
                    self._notes.reject(*row)
                if events is not None:
                    yield events

    def events(self) -> Iterator[Event]:
        """A bad row is reported only once the events before it have been taken."""
        with contextlib.suppress(EnoughBadRows):
            for events, bad in self._runs():
                good = zip(events.lines.tolist(), events.events(), strict=True) if events else ()
                for line, found in heapq.merge(bad, good, key=lambda row: row[0]):
                    if isinstance(found, Event):
                        yield found
                    else:
                        self._notes.reject(line, str(found))

    def _runs(self) -> Iterator[Run]:
        stream = self._stream
        opened = contextlib.nullcontext(stream) if isinstance(stream, Content) else unpacked(stream)
        try:
            with opened as content:
                for events, bad in self._open(content):
                    if events is not None:
                        self._compare_with_first_file()
                        events = events.in_both_directions() if self._undirected else events
                        self._notes.reading.event_count += len(events.lines)
                    yield events, bad
        except UnicodeError as error:
            raise InputError(f"the text does not decode ({error}); set --encoding") from None

    def _open(self, content: Content) -> Iterator[Run]:
        if content.kind == "index":
            raise InputError(
                "this is a saved index, which holds no events; it can only be a query's first input"
            )
        self._check_flags_for("a file")
        self._check_flags_for("change events" if self._is_change_stream else "plain events")
        if content.kind == "text":
            return self._open_text(
                Text(content.head, content.stream, self._options.encoding, self._notes)
            )
        self._notes.unit = "row"
        self._check_flags_for("a workbook" if content.kind == "excel" else "Parquet or Arrow")
        if content.kind == "excel":
            self._options = dataclasses.replace(self._options, delimiter=spreadsheets.DELIMITER)
            blocks = spreadsheets.sheet_blocks(
                content.stream, self._options.sheet, self._mapping, self._notes
            )
            return self._from_cells(self._read_rows(blocks), typed=False)
        if self._is_change_stream:
            return self._read_changes(read_rows(content))
        return self._from_cells(read_columns(content, self._chooser), typed=True)

    def _check_flags_for(self, kind: str) -> None:
        warn_of_idle_flags(kind, self._mapping, self._options, self._notes)

    def _open_text(self, text: Text) -> Iterator[Run]:
        refuse_other_text_kinds(text.start)
        if text.start.lower().startswith(matrix_market.BANNER):
            self._check_flags_for("a matrix")
            matrix = matrix_market.MatrixMarket(text.start, self._notes, self._mapping)
            self._undirected |= matrix.is_symmetric
            return self._from_cells(matrix.read(text.blocks()), typed=True)
        shape = json_shape(text) if self._options.layout != "baskets" else None
        self._check_flags_for("JSON" if shape else "delimited text")
        if shape is None:
            return self._from_cells(self._read_rows(text.blocks()), typed=False)
        if self._is_change_stream:
            lines = shape == "lines"
            return self._read_changes(
                map(decode_lines, text.blocks()) if lines else decode_values(text)
            )
        reader = JsonCells(self._chooser, self._notes, has_lists=self._options.layout == "lists")
        if shape == "lines":
            return self._from_cells(reader.read_lines(text.blocks()), typed=True)
        return self._from_cells(reader.read_values(decode_values(text)), typed=True)

    def _read_rows(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        if self._is_change_stream:
            raise InputError("Debezium events must be JSON or Parquet, and this file is not")
        if self._options.layout == "events":
            yield from read_table(blocks, self._chooser, self._options, self._notes)
            return
        if self._chooser.needs_times:
            raise InputError(f"--layout {self._options.layout} has no times for --expire-after")
        self._check_flags_for("baskets" if self._options.layout == "baskets" else "lines of lists")
        yield from ListReader(self._options, self._mapping, self._notes).read(blocks)

    def _from_cells(self, runs: Iterator[Cells], *, typed: bool) -> Iterator[Run]:
        if typed and self._options.layout == "baskets":
            raise InputError("--layout baskets reads lines of text, and this file has columns")
        return map(CellEvents(self._chooser, self._options, self._notes, typed=typed).read, runs)

    def _read_changes(self, runs: Iterator[Records]) -> Iterator[Run]:
        read_time = self._chooser.read_time
        reader = RecordReader(self._mapping, self._notes.warn)
        for records in runs:
            events, lines, bad = [], [], list(records.bad)
            for number, value in zip(records.lines, records.values, strict=True):
                try:
                    events += (found := reader.events(value, None, read_time))
                    lines += [number] * len(found)
                except InputError as error:
                    bad.append((number, str(error)))
            if reader.first_fields:
                self._notes.note(f"reading {reader.first_fields.describe()}", "fields")
            yield EventColumns.of(events, lines, with_times=bool(read_time)), sorted(bad)

    def _compare_with_first_file(self) -> None:
        fields, reading = self._chooser.chosen, self._notes.reading
        first = reading.first_fields = reading.first_fields or fields
        if first and fields and not same_ids(first, fields):
            self._notes.warn(
                f"this file is read with {fields.describe()}, and the first with "
                f"{first.describe()}; check that both hold the same kind of users and items",
                "files",
            )
