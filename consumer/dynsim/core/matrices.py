"""Finds the users and items in a matrix."""

from typing import Any

import numpy as np

from dynsim.core.columns import Column, id_column, is_sparse
from dynsim.core.ids import clean_id
from dynsim.core.native import Array
from dynsim.errors import InputError


def _held_cells(matrix: Any) -> tuple[tuple[int, ...], tuple[Array, ...]]:
    """The shape, and the rows and columns of the cells that are not 0."""
    if np.ma.is_masked(matrix):
        raise InputError("the matrix has masked cells; if they are not held, pass matrix.filled(0)")
    try:
        matrix = matrix if is_sparse(matrix) else np.asarray(matrix)
    except ValueError:
        raise InputError("the matrix has rows of different lengths; from_sets takes sets") from None
    if matrix.ndim != 2:
        raise InputError(f"a matrix must have two dimensions, not {matrix.ndim}")
    if is_sparse(matrix):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
    elif matrix.dtype == object:  # as a frame of mixed or nullable types gives
        matrix = _as_numbers(matrix)
    if matrix.dtype.kind not in "biufc":
        raise InputError(f"a matrix must hold numbers, not {matrix.dtype}")
    if np.isnan(matrix.data if is_sparse(matrix) else matrix).any():
        raise InputError("the matrix has NaN cells; if they are not held, fill them with 0")
    return matrix.shape, matrix.nonzero()


def _as_numbers(cells: Array) -> Array:
    try:
        if not any(isinstance(cell, str) for cell in cells.flat):
            return cells.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise InputError("a matrix must hold only numbers; fill any gaps with 0")


def _named(places: Array, names: Column | None, role: str, count: int) -> Array:
    if names is None:
        return places
    column = id_column(names, f"{role}s")
    if len(column) != count:
        raise InputError(f"the matrix has {count:,} {role}s, and there are {len(column):,} names")
    if not isinstance(column, np.ndarray):
        column = np.array([clean_id(name, role) for name in column], object)
    named: Array = column[places]
    return named


def held_in(matrix: Any, users: Column | None, items: Column | None) -> tuple[Array, Array]:
    """A user and an item for each cell that is not 0. A pandas frame brings its own names."""
    if hasattr(matrix, "iloc") and hasattr(matrix, "columns"):
        users = matrix.index if users is None else users
        items = matrix.columns if items is None else items
    (height, width), (rows, columns) = _held_cells(matrix)
    return _named(rows, users, "user", height), _named(columns, items, "item", width)
