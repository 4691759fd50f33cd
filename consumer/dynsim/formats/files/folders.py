"""Lists the parts in a folder, as Spark, Hive and DuckDB write them."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from dynsim.errors import InputError

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Such a table keeps files whose rows were deleted, and only its log tells which those are.
_TABLE_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


class Part(NamedTuple):
    """`constants` are the columns that folders such as `day=2024-01-31` stand for."""

    path: str
    constants: Mapping[str, str]


def is_hidden(name: str) -> bool:
    """Markers such as `_SUCCESS`, checksums, and unfinished output."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _natural_order(path: Path) -> list[str | int]:
    """Puts `part-2` before `part-10`."""
    pieces = re.split(r"([0-9]+)", path.name)
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _walk(folder: Path, constants: Mapping[str, str], above: frozenset[Path]) -> Iterator[Part]:
    if folder.resolve() in above:
        raise InputError(f"{folder} links back to a folder that holds it")
    for pattern, kind in _TABLE_LOGS.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{folder} is a {kind} table, whose files include deleted rows; "
                "export its current rows as Parquet"
            )
    for path in sorted(folder.iterdir(), key=_natural_order):
        if is_hidden(path.name):
            continue
        if not path.is_dir():
            yield Part(str(path), constants)
            continue
        name, equals, value = map(unquote, path.name.partition("="))
        column = {name: "" if value == _NO_VALUE else value} if equals else {}
        yield from _walk(path, {**constants, **column}, above | {folder.resolve()})


def parts_of(path: str) -> list[Part]:
    """A folder's files, at any depth, in order of name. Any other path is its own one part."""
    if path == "-" or not Path(path).is_dir():
        return [Part(path, {})]
    try:
        parts = list(_walk(Path(path), {}, frozenset()))
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    if not parts:
        raise InputError(f"{path}: the folder holds no file, but for any that start with _ or .")
    return parts
