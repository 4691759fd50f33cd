"""Reads the events in a file of any supported kind, which it tells from the content."""

import gzip
import itertools
import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

from dynsim.core import times
from dynsim.core.events import Event
from dynsim.errors import InputError, excerpt
from dynsim.formats import delimited, json_stream, parquet
from dynsim.formats.decoding import check_nesting, decode
from dynsim.formats.field_names import count_recognised
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.records import RecordReader, TimeReader
from dynsim.formats.row_events import RowEvents, choose_columns, numbers_to_names
from dynsim.formats.text import Text, unpack

_BATCH_EVENTS = 32768
_ALL_ADDS = "found no op, so every event is an add; --op-field names one"
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")


@dataclass(frozen=True)
class FileOptions:
    """None leaves a matter to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    header: bool | None = None
    skip_bad_rows: bool = False
    most_bad_rows: int | None = None


class _TooManyBadRows(Exception):
    """Ends the reading early."""


class CheckedTimes:
    """Reads the times of one file, in which every event needs one."""

    def __init__(self, future_margin: int) -> None:
        self._latest = times.now() + future_margin
        self._first = True

    def __call__(self, value: object) -> int:
        if value is None:
            raise InputError(
                "there is no time, which --expire-after needs; name it with --time-field"
            )
        if self._first and _COMPACT_DATE.fullmatch(str(value)):
            raise InputError(
                f"the time {value} may be a date or Unix seconds; write dates like 2024-01-31"
            )
        self._first = False
        return times.parse_time(value, self._latest)


class EventFile:
    """`notify` hears what was assumed or skipped. Without `read_time`, times are not read."""

    def __init__(
        self,
        stream: BinaryIO,
        mapping: FieldMapping,
        options: FileOptions,
        read_time: TimeReader | None,
        notify: Callable[[str], None],
    ) -> None:
        self._stream, self._mapping, self._options = stream, mapping, options
        self._read_time, self._notify = read_time, notify
        self._unit = "line"
        self.skipped = 0

    def batches(self) -> Iterator[list[Event]]:
        events, empty = self.events(), True
        while batch := list(itertools.islice(events, _BATCH_EVENTS)):
            empty = False
            yield batch
        if empty:
            self._notify("found no events")

    def events(self) -> Iterator[Event]:
        try:
            yield from self._open()
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise InputError(f"the gzip data is damaged or cut short: {error}") from None
        except _TooManyBadRows:
            return
        except UnicodeError as error:
            raise InputError(f"the text does not decode ({error}); set --encoding") from None

    def _open(self) -> Iterator[Event]:
        head, stream = unpack(self._stream)
        if head.startswith(parquet.MAGIC) and b"\x00" in head:
            self._unit = "row"
            return self._read_records(enumerate(parquet.read_rows(stream), 1))
        text = Text(head, stream, self._options.encoding, self._notify)
        first_line = json_stream.SPACE.sub("", text.start, count=1).partition("\n")[0].rstrip()
        if first_line == "{" or (first_line[:1] == "[" and first_line[1:].lstrip()[:1] in '{[]"'):
            return self._read_records(json_stream.read_values(text.chunks()), check_nesting)
        if first_line.startswith("{"):
            return self._read_records(self._json_lines(text.lines()))
        return self._read_table(text.lines())

    def _reject(self, number: int, error: InputError) -> None:
        problem = f"{self._unit} {number}: {error}"
        if not self._options.skip_bad_rows:
            raise InputError(f"{problem} (--skip-bad-rows goes on past such rows)") from None
        self.skipped += 1
        self._notify(f"skipped {problem}")
        if self.skipped == self._options.most_bad_rows:
            raise _TooManyBadRows

    def _json_lines(self, lines: Iterator[delimited.Line]) -> Iterator[tuple[int, Any]]:
        for number, line in lines:
            try:
                if (line := line.strip()) and not line.startswith(("#", "//")):
                    yield number, decode(line.encode())
            except InputError as error:
                self._reject(number, error)

    def _read_records(
        self, records: Iterable[tuple[int, Any]], check: Callable[[Any], None] | None = None
    ) -> Iterator[Event]:
        reader = RecordReader(self._mapping, recognising=True, with_time=bool(self._read_time))
        announced = False
        for number, record in records:
            try:
                if check:
                    check(record)
                events = reader.events(record, None, self._read_time)
            except InputError as error:
                self._reject(number, error)
                continue
            if not announced and reader.first_fields:
                announced = True
                self._notify(f"reading {reader.first_fields.describe()}")
            yield from events
        # Any one record may leave its op out. If all do, every removal was read as an add.
        op_field, plain = self._mapping.op_field, self._mapping.event_format == "plain"
        if plain and announced and not reader.saw_op_field:
            if op_field:
                raise InputError(
                    f"no record has the op field {excerpt(op_field)}; check --op-field"
                )
            self._notify(_ALL_ADDS)

    def _read_table(self, lines: Iterator[delimited.Line]) -> Iterator[Event]:
        mapping, options = self._mapping, self._options
        if mapping.event_format != "plain":
            raise InputError("Debezium events must be JSON, and this file is not")
        numbered = (mapping.user_field or "").isdigit() and (mapping.item_field or "").isdigit()
        usual = FieldMapping() if numbered else mapping
        layout, above, lines = delimited.study(
            lines,
            lambda names: count_recognised(names, usual) == 2,
            options.delimiter,
            options.header,
            header_if_unsure=False if numbered else None,
        )
        if layout is None:
            return iter(())
        if numbered and layout.has_header:
            mapping = numbers_to_names(mapping, layout.names)
        fields = choose_columns(layout, mapping, with_time=bool(self._read_time))
        for number, line in above:
            if line.strip(f"{layout.delimiter} \n") and not line.startswith("#"):
                self._notify(
                    f"line {number} is above the header, so not read: {excerpt(line.strip())}"
                )
        self._notify(f"reading {fields.describe()}" + " (no header)" * (not layout.has_header))
        if not fields.op and len(layout.names) > 2 + bool(fields.time):
            self._notify(_ALL_ADDS)
        return RowEvents(layout, fields, mapping, self._read_time).read(
            lines, self._reject, self._notify
        )
