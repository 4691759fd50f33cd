"""Reads a pandas, Polars or Arrow frame as a matrix, and tells one from a list of events."""

import re
import warnings
from typing import Any

import numpy as np

from dynsim.core.columns import Column
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt

USE_UPDATE = "if each row is one user and one item, give those two columns to update"

_ID_NAME = re.compile(
    r"(?i:index|u?id|(user|customer|client|member|visitor|item|product)[ _]?(ids?|name)?)"
    r"|.*([ _](?i:id)|[a-z](Id|ID))"
)
_FEWEST_IDS_TO_TELL = 3


def _check_for_ids(frame: Any, names: list[Any]) -> None:
    """A pivot with no labels for its rows has its users in a column, and so has a log."""
    for place, name in enumerate(names[:2]):
        if place and not _ID_NAME.fullmatch(str(name)):
            continue
        cells = np.asarray(frame.iloc[:, place] if hasattr(frame, "iloc") else frame[name])
        is_text = any(isinstance(cell, str) for cell in cells[:100].tolist())
        are_whole = cells.dtype.kind in "iuf" and bool((cells % 1 == 0).all())
        is_distinct = are_whole and len(np.unique(cells)) == len(cells) > 1
        # A matrix of words may have a column for "user" too, which is mostly 0.
        are_ids = is_distinct or (are_whole and (cells.all() or (cells > 1).any()))
        remedy = f"leave that column out, and pass it as users; or {USE_UPDATE}"
        if is_text or (are_ids and _ID_NAME.fullmatch(str(name))):
            raise InputError(
                f"the column {excerpt(name)} holds ids, where a matrix has numbers that say what "
                f"is held; {remedy}"
            )
        if is_distinct and len(cells) >= _FEWEST_IDS_TO_TELL and isinstance(name, str):
            doubt = f"the column {excerpt(name)} may hold ids, and was read as an item"
            warnings.warn(f"{doubt}; if it does, {remedy}", stacklevel=5)


def labels(frame: Any) -> tuple[Column | None, Column | None]:
    """The names of its rows and of its columns, where it has any."""
    is_pandas = hasattr(frame, "iloc")
    names = list(frame.columns if is_pandas else getattr(frame, "column_names", frame.columns))
    # A pandas pivot names its axes, or at least has text in its index.
    if not is_pandas or (frame.index.name is None and frame.index.dtype.kind in "iu"):
        _check_for_ids(frame, names)
    if is_pandas:
        return frame.index, frame.columns
    return None, None if names == [f"column_{n}" for n in range(len(names))] else names


def has_sparse_columns(frame: Any) -> bool:
    return hasattr(frame, "iloc") and any(
        hasattr(kind, "fill_value") for kind in np.ravel(frame.dtypes)
    )


def stored_cells(frame: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values, without the gaps of sparse columns, which may be 0 or NaN."""
    rows, values = [], []
    for _, column in frame.items():
        fill = getattr(column.dtype, "fill_value", 1)
        if fill != fill or fill == 0:
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            rows.append(np.flatnonzero((cells := np.asarray(column)) != 0))
            values.append(cells[rows[-1]])
    columns = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return np.concatenate(rows), columns, np.concatenate(values)
