"""Reads the used columns of Parquet and Arrow IPC."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.errors import InputError
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import Arrow
from dynsim.formats.files.cells import ROWS_TO_STUDY, UNREAD, Cells
from dynsim.formats.files.containers import Content
from dynsim.formats.files.guessing.field_choice import FieldChooser
from dynsim.formats.files.readers.json_records import Records
from dynsim.formats.files.time_cells import time_values

_ROWS_AT_A_TIME = 1 << 16
_BUFFER_BYTES = 1 << 20
_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_DAMAGE = (pa.ArrowException, OSError, UnicodeError, OverflowError)

Path = tuple[str, ...]  # a column, and the fields within it


class _Parquet:
    NAME = "Parquet"

    def __init__(self, stream: BinaryIO) -> None:
        from pyarrow import parquet

        self._file = parquet.ParquetFile(
            stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="ms"
        )
        self.schema = self._file.schema_arrow

    def batches(self, paths: Sequence[Path], rows: int) -> Iterator[Any]:
        # Writers name the levels within a list in several ways, so its column is read whole.
        leaves = {self._file.schema.column(n).path for n in range(len(self._file.schema))}
        columns = list({n if (n := ".".join(p)) in leaves else p[0]: None for p in paths})
        # A reader of all row groups holds on to each one's buffers.
        for group in range(self._file.num_row_groups):
            yield from self._file.iter_batches(rows, [group], columns, use_threads=False)


class _Ipc:
    NAME = "Arrow"

    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._has_footer = stream, stream.read(6) == b"ARROW1"
        self.schema = self._open([]).schema

    def _open(self, columns: list[int]) -> Any:
        self._stream.seek(0)
        options = pa.ipc.IpcReadOptions(use_threads=False, included_fields=columns)
        opener = pa.ipc.open_file if self._has_footer else pa.ipc.open_stream
        return opener(self._stream, options=options)

    def batches(self, paths: Sequence[Path], rows: int) -> Iterator[Any]:
        reader = self._open(sorted({self.schema.names.index(path[0]) for path in paths}))
        if self._has_footer:
            reader = map(reader.get_batch, range(reader.num_record_batches))
        for batch in reader:
            batch.validate(full=True)
            yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _find(schema: Any, name: str) -> tuple[Path, Any] | None:
    """The path and the type of a field, by its name or by a dotted path, through lists too."""
    path, kind = (name,) if name in schema.names else tuple(name.split(".")), pa.struct(schema)
    in_list = False
    for step in path:
        if isinstance(kind, _LIST_TYPES):
            kind, in_list = kind.value_type, True
        if not pa.types.is_struct(kind) or kind.get_field_index(step) < 0:
            return None
        kind = kind.field(step).type
    return path, pa.large_list(kind) if in_list else kind


def _follow(column: Arrow, steps: Path) -> Arrow:
    if not steps:
        return column
    if not isinstance(column.type, _LIST_TYPES):
        return _follow(pc.struct_field(column, [steps[0]]), steps[1:])
    ends = np.cumsum(arrays.numbers(pc.list_value_length(column).fill_null(0)))
    offsets = arrays.integers(np.append(0, ends))
    return pa.LargeListArray.from_arrays(offsets, _follow(column.flatten(), steps))


def _column(batch: Any, path: Path) -> Arrow:
    column = _follow(batch[path[0]], path[1:])
    column.validate(full=True)  # Parquet's reader does not check that strings are UTF-8
    return arrays.simplified(column)


def _sample(file: _Parquet | _Ipc, name: str) -> list[object] | None:
    if (found := _find(file.schema, name)) is None:
        return None
    if not pa.types.is_nested(found[1]):
        # Trouble with a column that is used will show when it is read.
        with contextlib.suppress(*_DAMAGE, ValueError):
            for batch in file.batches([found[0]], ROWS_TO_STUDY):
                return time_values(_column(batch, found[0]))
    return []


@contextlib.contextmanager
def _opened(content: Content) -> Iterator[_Parquet | _Ipc]:
    kind = _Parquet if content.kind == "parquet" else _Ipc
    try:
        yield kind(content.stream)
    except _DAMAGE as error:
        raise InputError(f"not a readable {kind.NAME} file: {error}") from None


def read_columns(content: Content, chooser: FieldChooser) -> Iterator[Cells]:
    with _opened(content) as file:
        names, number = file.schema.names, 1
        sample = functools.cache(functools.partial(_sample, file))
        fields = chooser.settle(chooser.recognise(names), names, sample)
        paths = {role: found[0] for role in fields if (found := _find(file.schema, fields[role]))}
        for batch in file.batches(list(paths.values()), _ROWS_AT_A_TIME):
            columns = {}
            for role, path in paths.items():
                with contextlib.suppress(*_DAMAGE if role.startswith(UNREAD) else ()):
                    columns[role] = _column(batch, path)
            yield Cells(columns, np.arange(number, number + len(batch)))
            number += len(batch)


def read_rows(content: Content) -> Iterator[Records]:
    """Whole rows, for change events, which may need any column."""
    with _opened(content) as file:
        number = 1
        for batch in file.batches([(name,) for name in file.schema.names], ROWS_TO_STUDY):
            yield Records(batch.to_pylist(), list(range(number, number + len(batch))), [])
            number += len(batch)
