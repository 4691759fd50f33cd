"""Reads a pandas, Polars or Arrow frame as a matrix, and tells one from a list of events."""

import re
import warnings
from typing import Any

import numpy as np

from dynsim.core.input.columns import Column
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt

USE_UPDATE = "if each row is one user and one item, give those two columns to update"

_ID_NAME = re.compile(
    r"(?i:index|u?id|(user|customer|client|member|visitor|item|product)[ _]?(ids?|name)?)"
    r"|.*([ _](?i:id)|[a-z](Id|ID))"
)
_FEWEST_IDS_TO_TELL = 4


def _check_for_ids(name: Any, cells: Array, *, may_be_unnamed: bool) -> None:
    """A pivot with no labels for its rows has its users in a column, and so has a log."""
    is_text = any(isinstance(cell, str) for cell in cells[:100].tolist())
    are_whole = cells.dtype.kind in "iuf" and bool((cells % 1 == 0).all())
    is_distinct = are_whole and len(np.unique(cells)) == len(cells)
    is_named = are_whole and _ID_NAME.fullmatch(str(name)) and (is_distinct or (cells > 1).any())
    remedy = f"leave that column out, and pass it as users; or {USE_UPDATE}"
    # A matrix of words may have a column for "user" too, which is mostly 0.
    if is_text or (is_named and cells.max() > 1 and 10 * np.sum(cells == 0) <= max(len(cells), 10)):
        raise InputError(
            f"the column {excerpt(name)} holds ids, where a matrix has numbers that say what is "
            f"held; {remedy}"
        )
    if is_named or (may_be_unnamed and is_distinct and len(cells) >= _FEWEST_IDS_TO_TELL):
        doubt = f"the column {excerpt(name)} may hold ids, and was read as an item"
        warnings.warn(f"{doubt}; if it does, {remedy}", stacklevel=5)


def labels(frame: Any) -> tuple[Column | None, Column | None]:
    """The names of its rows and of its columns, where it has any."""
    is_pandas = hasattr(frame, "iloc")
    names = list(frame.columns if is_pandas else getattr(frame, "column_names", frame.columns))
    # A pandas pivot names its index, or at least has text in it.
    has_users = is_pandas and (frame.index.name is not None or frame.index.dtype.kind not in "iu")
    for place, name in enumerate(names if len(frame) else ()):
        is_first = place == 0 and not has_users and isinstance(name, str)
        if is_first or _ID_NAME.fullmatch(str(name)):
            cells = np.asarray(frame.iloc[:, place] if is_pandas else frame[name])
            _check_for_ids(name, cells, may_be_unnamed=is_first)
    if is_pandas:
        return frame.index, frame.columns
    return None, None if names == [f"column_{n}" for n in range(len(names))] else names


def has_sparse_columns(frame: Any) -> bool:
    is_pandas = hasattr(frame, "iloc") and hasattr(frame, "columns")
    return is_pandas and any(hasattr(kind, "fill_value") for kind in np.ravel(frame.dtypes))


def stored_cells(frame: Any) -> tuple[Array, Array, Array]:
    """Rows, columns and values, without the gaps of sparse columns, which may be 0 or NaN."""
    rows, values = [], []
    for _, column in frame.items():
        fill = getattr(column.dtype, "fill_value", 1)
        if type(fill).__name__ == "NAType" or fill != fill or fill == 0:
            rows.append(column.array.sp_index.indices)
            values.append(column.array.sp_values)
        else:
            rows.append(np.flatnonzero((cells := np.asarray(column)) != 0))
            values.append(cells[rows[-1]])
    columns = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    return np.concatenate(rows), columns, np.concatenate(values)
