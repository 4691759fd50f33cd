"""A column of strings in Arrow's layout, which C reads where it lies."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from dynsim.core.native import Array, Bytes


class TextColumn:
    """It wraps an Arrow array of the type `large_string`, with no nulls."""

    def __init__(self, strings: Any) -> None:
        self._strings = strings

    def __len__(self) -> int:
        return len(self._strings)

    def __iter__(self) -> Iterator[str]:
        yield from self._strings.to_pylist()

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(self._strings[rows])

    @property
    def offsets(self) -> Array:
        """Where each string starts in `text`, and where the last one ends."""
        strings = self._strings
        if not len(strings):
            return np.zeros(1, np.int64)
        return np.frombuffer(strings.buffers()[1], np.int64, len(strings) + 1, 8 * strings.offset)

    @property
    def text(self) -> Bytes:
        return memoryview(self._strings.buffers()[2] or b"")
