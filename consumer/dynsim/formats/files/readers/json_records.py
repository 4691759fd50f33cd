"""Decodes the records in JSON Lines, a JSON array, or JSON values that span lines."""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from dynsim.errors import InputError
from dynsim.formats.decoding import MAX_NESTING, check_nesting, count_brackets, decode
from dynsim.formats.files.cells import BadRow
from dynsim.formats.files.readers import json_stream
from dynsim.formats.files.text import Block, Text

NOT_RECORDS = (
    "this JSON is one object of columns or lists, and not a record for each event; "
    'from pandas, write it with to_json(orient="records", lines=True)'
)

_PANDAS_START = re.compile(
    r'\{\s*"[^"]*":\s*\{\s*"0":[^{]*"1":|\{\s*"columns":\s*\[.*"index":', re.S
)
_VALUES_AT_A_TIME = 4096
_ANY = msgspec.json.Decoder()


class Records(NamedTuple):
    values: list[Any]
    lines: list[int]
    bad: list[BadRow]


def json_shape(text: Text) -> str | None:
    """Whether the text is JSON of "lines", or of "values" that may span lines."""
    start = json_stream.SPACE.sub("", text.start.replace("\r", "\n"), count=1)
    first_line = start.partition("\n")[0].rstrip()
    if _PANDAS_START.match(first_line[:4096] if first_line != "{" else start[:4096]):
        raise InputError(NOT_RECORDS)
    if first_line == "{" or (first_line[:1] == "[" and first_line[1:].lstrip()[:1] in '{[]"'):
        return "values"
    return "lines" if first_line.startswith("{") else None


def _is_shallow(block: Block) -> bool:
    data = np.frombuffer(block.data, np.uint8)
    opens = data | 0x20 == ord("{")  # or [
    if np.count_nonzero(opens) < block.line_count + MAX_NESTING:
        return True
    lines = np.searchsorted(np.flatnonzero(data == ord("\n")), np.flatnonzero(opens))
    return bool(np.bincount(lines).max() <= MAX_NESTING)


def decode_whole(block: Block, decoder: Any = _ANY) -> list[Any] | None:
    """A value for each line, or None if some line needs a closer look."""
    try:
        values: list[Any] = decoder.decode_lines(block.data)
    except (msgspec.DecodeError, RecursionError):
        return None
    return values if len(values) == block.line_count and _is_shallow(block) else None


def _decode_line(line: str) -> Any:
    try:
        return decode(data := line.encode())
    except InputError as error:
        try:
            value = json.loads(line)  # which takes the NaN and Infinity that Python writes
        except (ValueError, RecursionError):
            raise error from None
    if count_brackets(data) > MAX_NESTING:
        check_nesting(value)
    return value


def decode_lines(block: Block) -> Records:
    if (values := decode_whole(block)) is not None:
        return Records(values, list(range(block.first_line, block.next_line)), [])
    records = Records([], [], [])
    for number, line in enumerate(block.lines(), block.first_line):
        try:
            if (line := line.strip()) and not line.startswith(("#", "//")):
                records.values.append(_decode_line(line))
                records.lines.append(number)
        except InputError as error:
            records.bad.append((number, str(error)))
    return records


def decode_values(text: Text) -> Iterator[Records]:
    records = Records([], [], [])
    try:
        for number, value, length in json_stream.read_values(text.chunks()):
            try:
                if length > 2 * MAX_NESTING:
                    check_nesting(value)
                records.values.append(value)
                records.lines.append(number)
            except InputError as error:
                records.bad.append((number, str(error)))
            if len(records.lines) + len(records.bad) == _VALUES_AT_A_TIME:
                yield records
                records = Records([], [], [])
    except InputError:
        yield records  # what came before the damage
        raise
    yield records
