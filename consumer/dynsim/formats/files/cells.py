"""What every reader of a format gives: a run of rows, as the columns that are used."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from dynsim.core.native import Array
from dynsim.formats.files.arrays import STRING, Arrow, take
from dynsim.formats.values import plain_value

Values = Arrow | list[Any]  # a list only where the values have no one type
BadRow = tuple[int, str]  # its line, and what is wrong
Problems = dict[int, str]  # what is wrong, by a row's place in the run

ROWS_TO_STUDY = 1000
UNREAD = "unread "  # with its name, the role of a column that is only watched for ops

_ARROW_TYPES = {int: pa.int64(), float: pa.float64(), str: STRING}


class Cells(NamedTuple):
    """`columns` are named by role: user, item, and perhaps op, time and those that are watched.

    They lack the `bad` rows.
    """

    columns: dict[str, Values]
    lines: Array
    bad: Sequence[BadRow] = ()

    def take(self, rows: Array) -> Self:
        columns = {role: take_values(values, rows) for role, values in self.columns.items()}
        return type(self)(columns, self.lines[rows], self.bad)


def take_values(values: Values, rows: Array) -> Values:
    return (
        [values[row] for row in rows.tolist()] if isinstance(values, list) else take(values, rows)
    )


def joined(runs: Sequence[Cells]) -> Cells:
    """For runs whose columns are all Arrow's."""
    columns = {r: pa.concat_arrays([run.columns[r] for run in runs]) for r in runs[0].columns}
    lines = np.concatenate([run.lines for run in runs])
    return Cells(columns, lines, [row for run in runs for row in run.bad])


def _as_value(scalar: Any) -> object:
    try:
        return scalar.as_py()
    except (OverflowError, ValueError):  # a database's "infinity" is past Python's last year
        return math.inf


def as_list(values: Values) -> list[Any]:
    try:
        return values if isinstance(values, list) else values.to_pylist()
    except (OverflowError, ValueError):
        return list(map(_as_value, values))


def column_of(values: list[Any]) -> Values:
    kinds = set(map(type, values)) - {type(None)}
    if dict in kinds:
        return list(map(plain_value, values))
    if len(kinds) == 1 and (kind := _ARROW_TYPES.get(kinds.pop())):
        try:
            return pa.array(values, kind)
        except (OverflowError, UnicodeError):
            pass
    return values
