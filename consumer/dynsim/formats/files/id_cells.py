"""Reads a column of cells as ids, by the rule of `clean_id` but a column at a time."""

import contextlib
import shlex
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.input.columns import whole_floats
from dynsim.core.input.ids import MAX_ID_BYTES, clean_id
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import bare, role_of
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import STRING, Arrow
from dynsim.formats.files.cells import Problems, Values, as_list
from dynsim.formats.files.id_text import IdText
from dynsim.formats.files.notes import Notes
from dynsim.formats.output import printable


class IdCells:
    """Gives int64 or strings, with no nulls. A row that has a problem holds anything."""

    def __init__(self, role: str, notes: Notes, *, typed: bool, raw: bool) -> None:
        self._role, self._typed = role, typed
        self._field: str | None = None
        self._listed: Any = None  # an example of what the run's lists hold
        self._text = None if raw else IdText(role, notes, typed=typed)

    def read(
        self, values: Values, lines: Array, field: str | None = None
    ) -> tuple[Arrow, Problems]:
        self._field = field
        problems: Problems = {}
        ids = None if isinstance(values, list) else self._read_column(values, lines, problems)
        if ids is None:
            cells = as_list(values)
            self._listed = next((each[0] for each in cells if type(each) is list and each), None)
            cleaned = [self._clean(row, each, problems) for row, each in enumerate(cells)]
            ids = self._read_strings(arrays.strings(cleaned), lines, problems)
        return ids, problems

    def _read_column(self, column: Arrow, lines: Array, problems: Problems) -> Arrow | None:
        kind, missing = column.type, arrays.nulls(column)
        if column.null_count:
            self._explain(arrays.where(missing), lambda _: None, problems)
        if kind == STRING:
            return self._read_strings(
                column.fill_null("") if missing.any() else column, lines, problems
            )
        if pa.types.is_floating(kind):
            floats = arrays.numbers(column)
            whole = whole_floats(floats) & ~missing
            self._explain(arrays.where(~whole), floats.__getitem__, problems)
            return arrays.integers(np.where(whole, floats, 0))
        if pa.types.is_integer(kind) or pa.types.is_decimal(kind):
            with contextlib.suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return arrays.integers(arrays.numbers(column.cast(pa.int64())))
        if pa.types.is_integer(kind):
            return column.cast(STRING).fill_null("")
        return None

    def _read_strings(self, cells: Arrow, lines: Array, problems: Problems) -> Arrow:
        if not arrays.mask(pc.ascii_is_decimal(cells)).all():
            cells = cells if self._typed else arrays.trimmed(cells)
            cells = self._text.read(cells, lines, problems) if self._text else cells
        sizes = arrays.lengths(cells)
        if sizes.min(initial=1) == 0 or sizes.max(initial=0) > MAX_ID_BYTES:
            unfit = arrays.where((sizes == 0) | (sizes > MAX_ID_BYTES))
            self._explain(unfit, lambda row: cells[row].as_py(), problems)
        return cells

    def _explain(
        self, rows: Iterable[int], value_at: Callable[[int], object], problems: Problems
    ) -> None:
        for row in rows:
            if row not in problems:
                self._clean(row, value_at(row), problems)

    def _clean(self, row: int, value: object, problems: Problems) -> str:
        try:
            return clean_id(value, self._role)
        except InputError as error:
            problems[row] = str(error)
            if value is None and self._field:
                problems[row] += f" from {excerpt(self._field)}; --{self._role}-field names another"
            elif isinstance(value, list | dict):
                problems[row] += self._way_into(value)
            return ""

    def _way_into(self, value: list[Any] | dict[str, Any]) -> str:
        record = value if isinstance(value, dict) else self._listed
        is_readable = isinstance(value, dict) or self._role == "item"
        if not isinstance(record, dict) or not record or not is_readable:
            return "; --layout lists reads a list of items" * (is_readable and record != value)
        names = sorted(map(str, record), key=lambda n: (role_of(n) != self._role, bare(n) != "id"))
        flag = f"--{self._role}-field {shlex.quote(f'{self._field}.{names[0]}')}"
        flag = "--layout lists " * isinstance(value, list) + printable(flag)
        return f"; name a field within it, as in {flag}"
