"""Reads the rows of a Parquet file, a batch at a time."""

import shutil
import tempfile
from collections.abc import Iterator
from typing import Any, BinaryIO

from dynsim.errors import InputError, import_extra

MAGIC = b"PAR1"
_ROWS_AT_A_TIME = 16384


def _plain(column: Any) -> list[Any]:
    arrow = import_extra("pyarrow", "parquet")
    if arrow.types.is_timestamp(column.type):
        column = column.cast(arrow.timestamp("ms", column.type.tz), safe=False)
    values: list[Any] = column.to_pylist()
    if arrow.types.is_floating(column.type):
        # A data frame turns an integer column with gaps into floats.
        return [
            int(v) if v is not None and v.is_integer() and abs(v) < 2**53 else v for v in values
        ]
    return values


def read_rows(stream: BinaryIO) -> Iterator[dict[str, Any]]:
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    with tempfile.TemporaryFile() as spool:
        if not stream.seekable():  # the index is at the end
            shutil.copyfileobj(stream, spool)
            stream = spool
        try:
            for batch in parquet.ParquetFile(stream).iter_batches(_ROWS_AT_A_TIME):
                names, columns = batch.schema.names, map(_plain, batch.columns)
                yield from (
                    dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)
                )
        except (arrow.ArrowException, OSError, OverflowError) as error:
            raise InputError(f"not a readable Parquet file: {error}") from None
