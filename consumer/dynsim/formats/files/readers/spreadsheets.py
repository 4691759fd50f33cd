"""Reads one sheet of an Excel workbook, as the CSV that it would be with nothing rounded."""

import contextlib
import csv
import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any, BinaryIO

from dynsim.errors import InputError, excerpt, import_extra
from dynsim.formats.field_names import count_recognised, list_names
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.text import BLOCK_BYTES, Block
from dynsim.formats.mapping import FieldMapping

DELIMITER = ","

_EXCEL_ROUNDS_FROM = 10**15
_LAST_ROW = 1 << 20
_ROWS_STUDIED = 30


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    """The library has no error of its own for damage, and warns of styles that it does not know."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(f"not a readable Excel workbook: {error}") from None


def _as_text(value: object) -> str:
    if isinstance(value, int | float) and _EXCEL_ROUNDS_FROM <= abs(value) < 1e99:
        return f"{value:.5E}"  # as Excel shows it, which the rule for ids knows to be rounded
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    # One line for each row keeps the rows' numbers.
    return "" if value is None else str(value).replace("\r", "").replace("\n", " ")


def _rows_of(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # some programs state a wrong size
    return itertools.islice(sheet.iter_rows(values_only=True), _LAST_ROW)


def _promise(sheet: Any, mapping: FieldMapping) -> int:
    """3 with a header of users and items, 2 with several columns, 1 with one, and 0 if empty."""
    top = itertools.islice(_rows_of(sheet), _ROWS_STUDIED)
    rows = [[str(value) for value in row if value is not None] for row in top]
    if any(count_recognised(row, mapping) == 2 for row in rows):
        return 3
    return min(max(map(len, rows), default=0), 2)


def _choose_sheet(workbook: Any, name: str | None, mapping: FieldMapping, notes: Notes) -> Any:
    sheets = {sheet.title: sheet for sheet in workbook.worksheets}
    if not sheets:
        raise InputError("the workbook has no sheet of cells that can be read; save it as CSV")
    if name is not None:
        if name not in sheets:
            raise InputError(f"--sheet {excerpt(name)} is not among {list_names(list(sheets))}")
        return sheets[name]
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    promises = {title: _promise(sheets[title], mapping) for title in visible or sheets}
    best, *rivals = (title for title in promises if promises[title] == max(promises.values()))
    if rivals and promises[best]:
        notes.warn(
            f"read the sheet {excerpt(best)}, and not {list_names(rivals)}; --sheet names one"
        )
    elif sum(map(bool, promises.values())) > 1:
        notes.note(f"reading the sheet {excerpt(best)}; --sheet names another")
    return sheets[best]


def sheet_blocks(
    stream: BinaryIO, name: str | None, mapping: FieldMapping, notes: Notes
) -> Iterator[Block]:
    library = import_extra("openpyxl", "excel")
    with _reading():
        workbook = library.load_workbook(stream, read_only=True, data_only=True)
        rows = _rows_of(_choose_sheet(workbook, name, mapping, notes))
    number, width = 1, 1
    while True:
        writer = csv.writer(text := io.StringIO(), delimiter=DELIMITER, lineterminator="\n")
        with _reading():
            for row in rows:
                width = max(width, len(row))  # a row ends at its last value
                cells = [*map(_as_text, row), *[""] * (width - len(row))]
                writer.writerow(cells if any(cells) else [])
                if text.tell() > BLOCK_BYTES:
                    break
        if not text.tell():
            return
        yield (block := Block.of(number, text.getvalue().encode(errors="replace")))
        number = block.next_line
