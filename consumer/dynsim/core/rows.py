"""What the results that are both rows and columns share: their ways into data frames."""

import contextlib
import importlib
import re
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt

Row = TypeVar("Row")

_TEXTS, _LISTS_OF_IDS = ("source", "title"), ("because",)  # any other objects are ids
_INTEGER = re.compile("0|-?[1-9][0-9]*")


class Frames:
    @abstractmethod
    def to_dict(self) -> dict[str, Array]:
        """The columns, by name. Those of ids hold objects."""

    def to_pandas(self, ids: type[str | int] = str) -> Any:
        """A pandas data frame. With `ids=int`, it joins with a frame that has integer ids."""
        pandas = importlib.import_module("pandas")
        if ids is str:
            return pandas.DataFrame(self.to_dict())
        arrays = self._with_integer_ids(ids)
        for name, array in arrays.items():
            if array.dtype == object and name not in _TEXTS + _LISTS_OF_IDS:
                arrays[name] = pandas.array(array, "Int64")
        return pandas.DataFrame(arrays)

    def to_polars(self, ids: type[str | int] = str) -> Any:
        """A Polars data frame. With `ids=int`, it joins with a frame that has integer ids."""
        arrays = self.to_dict() if ids is str else self._with_integer_ids(ids)
        lists = {name: array.tolist() for name, array in arrays.items() if array.dtype == object}
        polars = importlib.import_module("polars")
        others = dict.fromkeys(_TEXTS, str) | dict.fromkeys(_LISTS_OF_IDS, polars.List(ids))
        schema = {name: others.get(name, ids) for name in lists}
        return polars.DataFrame(arrays | lists, schema_overrides=schema)

    @abstractmethod
    def _with_integer_ids(self, ids: type) -> dict[str, Array]: ...


class Columns(Sequence[Row], Frames):
    """A subclass has an array for each of its `_FIELDS`."""

    _FIELDS: ClassVar[tuple[str, ...]]

    def to_dict(self) -> dict[str, Array]:
        """The columns, by name."""
        return {name: getattr(self, name) for name in self._FIELDS}

    def _describe(self, remark: str) -> str:
        rows = ", ".join([repr(row) for row in self[:5]] + ["..."] * (len(self) > 5))
        return f"<{type(self).__name__} of length {len(self):,}{remark}: [{rows}]>"


def as_integers(names: Sequence[str], ids: type, role: str) -> Array:
    if ids is not int:
        raise InputError(f"ids must be str or int, not {excerpt(ids)}")
    for name in names:
        if not _INTEGER.fullmatch(name):
            raise InputError(f"the {role} {excerpt(name)} is not an integer; leave out ids=int")
    numbers = list(map(int, names))
    for kind in (np.int64, np.uint64):
        with contextlib.suppress(OverflowError):
            return np.array(numbers, kind)
    raise InputError(f"these {role}s do not fit in 64-bit integers; leave out ids=int")
