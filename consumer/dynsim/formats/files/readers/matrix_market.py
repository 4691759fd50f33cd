"""Reads Matrix Market: rows are users, columns are items, and any value but 0 is held.

Both are numbered from 1, as they are in the file. With a sign field, a value below 0 is a removal.
"""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt
from dynsim.formats.files import arrays
from dynsim.formats.files.cells import Cells
from dynsim.formats.files.guessing.table_layout import Layout, open_text
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.readers.delimited import DelimitedReader
from dynsim.formats.files.readers.splitting import WHITESPACE
from dynsim.formats.files.text import Block
from dynsim.formats.mapping import FieldMapping

BANNER = "%%matrixmarket"

_KIND = re.compile(
    rf"{BANNER} matrix (coordinate|array) (pattern|real|double|integer|unsigned-integer|complex) "
    r"(general|symmetric|skew-symmetric|hermitian)"
)
_VALUE_COLUMNS = {"pattern": [], "complex": ["value", "imaginary part"]}


def _as_float(text: str) -> float:
    try:
        return float(text.lower().replace("d", "e"))  # Fortran's exponent
    except ValueError:
        return math.nan


def _floats(cells: arrays.Arrow) -> Array:
    try:
        return arrays.numbers(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return np.array([_as_float(text) for text in cells.to_pylist()])


class MatrixMarket:
    def __init__(self, start: str, notes: Notes, mapping: FieldMapping) -> None:
        banner = " ".join(start.splitlines()[0].lower().split())
        if not (kind := _KIND.fullmatch(banner)) or kind.group(1, 2) == ("array", "pattern"):
            raise InputError(f"this kind of Matrix Market file is not read: {excerpt(banner)}")
        self._is_dense, self.is_symmetric = kind[1] == "array", kind[3] != "general"
        self._values = _VALUE_COLUMNS.get(kind[2], ["value"])
        self._has_diagonal, self._notes = kind[3] != "skew-symmetric", notes
        self._height = self._width = self._read = 0
        self._has_signs, self._may_doubt = bool(mapping.sign_field), mapping.op_field != ""
        if self._has_signs and (self._values != ["value"] or not self._has_diagonal):
            raise InputError(f"--sign-field cannot apply to this kind of matrix: {excerpt(banner)}")

    def read(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        opening = open_text(blocks)
        number, line = opening.lines[0] if opening.lines else (1, "")
        count = 2 if self._is_dense else 3
        if not re.fullmatch(rf"(\s*\b[0-9]{{1,18}}){{{count}}}\s*", line):
            raise InputError(f"line {number}: a matrix's size should be here, not {excerpt(line)}")
        self._height, self._width, *stated = map(int, line.split())
        expected = stated[0] if stated else self._dense_size()
        self._notes.note("reading a matrix: rows are users and columns are items, each from 1")
        names = self._values if self._is_dense else ["user", "item", *self._values]
        places = dict(zip(names, itertools.count()))
        reader = DelimitedReader(Layout(WHITESPACE, names, False), places, self._notes)
        for cells in reader.read(block.from_line(number + 1) for block in opening.blocks):
            if self._is_dense and (cells.bad or self._read + len(cells.lines) > expected):
                raise InputError(f"a dense matrix needs {expected:,} lines of one value each")
            yield self._held(cells)
            self._read += len(cells.lines) + len(cells.bad)
        if self._read != expected:
            raise InputError(
                f"the matrix has {self._read:,} entries, and its size line says {expected:,}; "
                "check that the file is whole"
            )

    def _dense_size(self) -> int:
        side = self._height - (not self._has_diagonal)
        return side * (side + 1) // 2 if self.is_symmetric else self._height * self._width

    def _dense_places(self, count: int) -> tuple[Array, Array]:
        """Entries go down each column. A symmetric matrix has only its lower triangle."""
        entries = self._read + np.arange(count)
        if not self.is_symmetric:
            return entries % max(self._height, 1) + 1, entries // max(self._height, 1) + 1
        # Counted from the end, the columns hold 1, 2, 3... entries.
        from_end = float(self._dense_size() - 1) - entries
        column = np.floor((np.sqrt(8 * from_end + 1) - 1) / 2)
        row = from_end - column * (column + 1) / 2
        return self._height - row, self._height - (not self._has_diagonal) - column

    def _held(self, cells: Cells) -> Cells:
        numbers = {name: _floats(values) for name, values in cells.columns.items()}
        if self._is_dense:
            numbers["user"], numbers["item"] = self._dense_places(len(cells.lines))
        users, items = numbers["user"], numbers["item"]
        size = sum((np.abs(numbers[name]) for name in self._values), np.zeros(len(users)))
        sound = ~np.isnan(size)
        for places, most in ((users, self._height), (items, self._width)):
            sound &= (places >= 1) & (places <= min(most, 2**53 - 1)) & (places == np.floor(places))
        problem = (
            "the entry needs a row and a column within the matrix's size, and any value a number"
        )
        bad = [*cells.bad, *((line, problem) for line in cells.lines[~sound].tolist())]
        held = sound & ((size != 0) | (not self._values))
        columns = {"user": arrays.integers(users[held]), "item": arrays.integers(items[held])}
        if self._has_signs:
            columns["op"] = arrays.integers(np.sign(numbers["value"][held]))
        elif self._may_doubt and self._values == ["value"] and (numbers["value"][held] < 0).any():
            self._notes.warn(
                "the matrix has values below 0, and they count as held; "
                "pass --sign-field value if they are dislikes or returns, or --op-field '' if not"
            )
        return Cells(columns, cells.lines[held], bad)
