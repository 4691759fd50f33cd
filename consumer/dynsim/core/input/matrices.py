"""Finds the users and items in a matrix."""

import warnings
from typing import Any

import numpy as np

from dynsim.core.input import frames
from dynsim.core.input.columns import Column, id_column, is_sparse
from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array
from dynsim.errors import InputError

Held = tuple[Array, Array, Array]  # the row, the column and the value of each cell that is not 0


def _numbers(cells: Array) -> Array:
    if cells.dtype == object:  # as a frame of mixed or nullable types gives
        cells = _as_numbers(cells)
    if cells.dtype.kind not in "biufc":
        raise InputError(f"a matrix must hold numbers, not {cells.dtype}; {frames.USE_UPDATE}")
    if np.isnan(cells).any():
        raise InputError("the matrix has NaN cells; if they are not held, fill them with 0")
    return cells


def _as_numbers(cells: Array) -> Array:
    try:
        if not any(isinstance(cell, str) for cell in cells.flat):
            return cells.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError(f"a matrix must hold only numbers, with 0 in any gaps; {frames.USE_UPDATE}")


def _held_cells(matrix: Any) -> tuple[tuple[int, ...], Held]:
    if np.ma.is_masked(matrix):
        raise InputError("the matrix has masked cells; if they are not held, pass matrix.filled(0)")
    if frames.has_sparse_columns(matrix):
        return matrix.shape, _without_zeros(*frames.stored_cells(matrix))
    try:
        matrix = matrix if is_sparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError("the matrix has rows of different lengths; from_sets takes sets") from None
    if matrix.ndim != 2:
        raise InputError(f"a matrix must have two dimensions, not {matrix.ndim}")
    if not is_sparse(matrix):
        rows, columns = (matrix := _numbers(matrix)).nonzero()
        return matrix.shape, (rows, columns, matrix[rows, columns])
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    cells = matrix.tocoo()
    return matrix.shape, _without_zeros(cells.row, cells.col, cells.data)


def _without_zeros(rows: Array, columns: Array, values: Array) -> Held:
    held = (values := _numbers(values)) != 0
    return (rows, columns, values) if held.all() else (rows[held], columns[held], values[held])


def _warn_of_doubts(shape: tuple[int, ...], held: Held) -> None:
    (height, width), values = shape, held[2]
    if values.dtype.kind in "if" and (values < 0).any():
        warnings.warn(
            "the matrix has cells below 0, and they count as held; pass matrix > 0 if they are "
            "dislikes or returns, or matrix != 0 if they are not",
            stacklevel=4,
        )
    # An id of 0 is a gap, so a log need not be quite full.
    if height > 2 and width > 1 and len(values) > 0.9 * height * width and abs(values).max() > 1:
        warnings.warn(
            f"nearly every cell is held, so all users are alike; {frames.USE_UPDATE}", stacklevel=4
        )


def _whole_numbers(values: list[Any]) -> list[int] | None:
    """JSON turns a mapping's keys into text, and a frame may turn its numbers into floats."""
    try:
        return [int(clean_id(each, "place")) for each in values]
    except ValueError:
        return None


def _are_places(numbers: list[int] | None) -> bool:
    return sorted(numbers or [-1]) == list(range(len(numbers or ())))


def _in_order(names: Any, role: str) -> Any:
    """A mapping may go from names to rows or columns, or from those to names."""
    if isinstance(names, set | frozenset) and len(names) > 1:
        raise InputError(f"the {role}s are a set, which has no order; give a list")
    if not hasattr(names, "keys") or not hasattr(names, "items"):
        return names
    pairs = list(names.items())
    keys, values = [key for key, _ in pairs], [value for _, value in pairs]
    numbers = _whole_numbers(values)
    if hasattr(names, "iloc") and not (keys and isinstance(keys[0], str) and _are_places(numbers)):
        return names  # a pandas column, whose index is mostly left over from its frame
    orders = [
        [clean_id(others[at], role) for at in np.argsort(places or [])]
        for places, others in ((numbers, keys), (_whole_numbers(keys), values))
        if _are_places(places) and None not in others
    ]
    if orders and orders[0] == orders[-1]:
        return orders[0]
    if orders or (numbers and numbers != sorted(numbers)):
        raise InputError(
            f"cannot tell which {role} is which: the mapping must have the numbers from 0 on just "
            "one side; give a list of the names, in order"
        )
    if any(isinstance(value, str) for value in values):
        doubt = f"the {role}s are named by the mapping's keys, in order, and not by its values"
        warnings.warn(f"{doubt}; give a list to be sure", stacklevel=5)
    return keys


def _named(places: Array, names: Column | None, role: str, count: int) -> Array:
    if names is None:
        return places
    column = id_column(_in_order(names, role), f"{role}s")
    if len(column) != count:
        raise InputError(f"the matrix has {count:,} {role}s, and there are {len(column):,} names")
    if not isinstance(column, np.ndarray):
        column = np.array([clean_id(name, role) for name in column], object)
    named: Array = column[places]
    return named


def held_in(matrix: Any, users: Column | None, items: Column | None) -> tuple[Array, Array]:
    """A user and an item for each cell that is not 0. A frame brings its own names."""
    if hasattr(matrix, "collect"):
        raise InputError("the frame is lazy; call its collect method first")
    if hasattr(matrix, "columns"):
        own_users, own_items = frames.labels(matrix)
        users, items = own_users if users is None else users, own_items if items is None else items
    shape, held = _held_cells(matrix)
    _warn_of_doubts(shape, held)
    return _named(held[0], users, "user", shape[0]), _named(held[1], items, "item", shape[1])
