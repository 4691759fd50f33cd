"""Writes rows to a file, which is put in place only when it is whole."""

import io
import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO, Literal

from dynsim.core.index_file import replacing
from dynsim.errors import InputError
from dynsim.formats.output import OutputFormat, write_rows

Kinds = Mapping[str, Any]  # each column's type, as it is annotated

_BY_ENDING: dict[str, OutputFormat | Literal["parquet"]] = {
    ".csv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".parquet": "parquet",
    ".pq": "parquet",
}
_ROWS_IN_A_GROUP = 100_000


def check_destination(path: Path) -> None:
    """So that a slip shows before the work, and not after it."""
    if path.suffix.lower() not in _BY_ENDING:
        raise InputError(f"the name of {path} must end in .csv, .jsonl or .parquet")
    check_replaceable(path)


def check_replaceable(path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise InputError(f"there is no folder {path.parent} to hold {path.name}")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a plain file, and so cannot be replaced")


def write_file(path: Path, kinds: Kinds, rows: Iterable[Sequence[Any]]) -> None:
    style = _BY_ENDING[path.suffix.lower()]
    with replacing(path) as file:
        if style == "parquet":
            _write_parquet(file, kinds, rows)
        else:
            text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
            write_rows(text, style, list(kinds), rows)
            text.detach()


def _write_parquet(file: BinaryIO, kinds: Kinds, rows: Iterable[Sequence[Any]]) -> None:
    import pyarrow as pa  # slow to import
    from pyarrow import parquet

    types = {
        int: pa.int64(),
        float: pa.float64(),
        bool: pa.bool_(),
        list[str] | None: pa.list_(pa.string()),
    }
    schema = pa.schema({name: types.get(kind, pa.string()) for name, kind in kinds.items()})
    rows = iter(rows)
    with parquet.ParquetWriter(file, schema) as writer:
        while group := list(itertools.islice(rows, _ROWS_IN_A_GROUP)):
            writer.write_table(pa.table(list(map(list, zip(*group, strict=True))), schema=schema))
