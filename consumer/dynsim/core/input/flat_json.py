"""Has C read the plainest JSON events: flat objects of integers and strings with no escapes."""

from collections.abc import Mapping, Sequence

import numpy as np

from dynsim.core.events import EventBatch, PackedIds
from dynsim.core.native import Scratch, check, ffi, lib, pointer


class FlatJsonReader:
    """`ops` has the meaning of each op's value, and of "" for an event that has no op."""

    def __init__(self, user: str, item: str, op: str, ops: Mapping[str, int]) -> None:
        encoded = [text.encode() for text in (user, item, op, *ops)]
        words = [(pointer(text), len(text)) for text in encoded]
        tables = ffi.new("ds_word[]", words[3:]), ffi.new("int8_t[]", list(ops.values()))
        self._vocabulary = ffi.new("ds_vocabulary *", (*words[:3], *tables, len(ops)))
        self._lent = words, tables
        self._users, self._items = Scratch(), Scratch()

    def batch(self, values: Sequence[bytes]) -> EventBatch | None:
        """None unless every value is such an event. Bad UTF-8 or a bad id is a `ValueError`."""
        data, count = b"\0".join(values), len(values)
        ops = np.empty(count, np.int8)
        columns = self._users.fresh(), self._items.fresh(), pointer(ops, "int8_t")
        status = lib.ds_events_of_flat_json(data, len(data), count, self._vocabulary, *columns)
        if status == lib.DS_BAD_EVENT:
            return None
        check(status)
        if not data.isascii():
            data.decode()
        return EventBatch(
            PackedIds(self._users.take(), count), PackedIds(self._items.take(), count), ops
        )
