"""Turns runs of cells into events and bad rows, in the same way for every format."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.events import ADD, CLEAR
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt
from dynsim.formats.files import arrays
from dynsim.formats.files.cells import BadRow, Cells, Problems, Values, as_list, column_of
from dynsim.formats.files.choosing import FieldChooser
from dynsim.formats.files.event_columns import EventColumns
from dynsim.formats.files.id_cells import IdCells
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.time_cells import read_times
from dynsim.formats.mapping import IGNORE, FieldMapping


def _read_ops(values: Values, mapping: FieldMapping) -> tuple[Array, Problems]:
    """A bad op is given as ADD."""
    if isinstance(values, list) or pa.types.is_nested(values.type) or pa.types.is_null(values.type):
        spellings, places = as_list(values), np.arange(len(values))
    else:
        encoded = pc.dictionary_encode(values, null_encoding="encode")
        spellings, places = encoded.dictionary.to_pylist(), arrays.numbers(encoded.indices)
    meanings, unknown = np.full(len(spellings), ADD, np.int8), {}
    for place, spelling in enumerate(spellings):
        try:
            meanings[place] = mapping.read_op(spelling)
        except InputError as error:
            unknown[place] = str(error)
    bad = arrays.where(np.isin(places, list(unknown))) if unknown else []
    return meanings[places], {row: unknown[places[row]] for row in bad}


def _one_row_for_each_item(cells: Cells) -> Cells:
    items = cells.columns["item"]
    if isinstance(items, list):
        lists = [each if isinstance(each, list) else [each] for each in items]
        flat = column_of([item for each in lists for item in each])
        rows = np.repeat(np.arange(len(lists)), list(map(len, lists)))
    elif isinstance(items, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        flat = arrays.simplified(items.flatten())
        rows = np.repeat(np.arange(len(items)), arrays.numbers(items.value_lengths().fill_null(0)))
    else:
        return cells
    others = {role: values for role, values in cells.columns.items() if role != "item"}
    repeated = cells._replace(columns=others).take(rows)
    return repeated._replace(columns=repeated.columns | {"item": flat})


class CellEvents:
    """`typed` says that the format tells strings from numbers."""

    def __init__(
        self, chooser: FieldChooser, options: FileOptions, notes: Notes, *, typed: bool
    ) -> None:
        self._chooser, self._notes, self._typed = chooser, notes, typed
        self._has_lists = typed and options.layout == "lists"
        self._users, self._items = (
            IdCells(role, notes, typed=typed, raw=options.raw_ids) for role in ("user", "item")
        )

    def read(self, cells: Cells) -> tuple[EventColumns | None, list[BadRow]]:
        if len(cells.lines):
            cells = self._with_constants(cells)
            cells = _one_row_for_each_item(cells) if self._has_lists else cells
        cells, ops, bad = self._without_unwanted_ops(cells)
        if not len(cells.lines):
            return None, sorted(bad)
        users, problems = self._users.read(cells.columns["user"], cells.lines)
        items, of_items = self._items.read(cells.columns["item"], cells.lines)
        times, of_times = self._times(cells)
        for row, problem in (of_times | of_items).items():
            if ops is None or ops[row] != CLEAR:
                problems.setdefault(row, problem)
        events = EventColumns(users, items, ops, times, cells.lines)
        if problems:
            bad += [(int(cells.lines[row]), self._in_full(text)) for row, text in problems.items()]
            events = events.take(np.delete(np.arange(len(cells.lines)), list(problems)))
        if self._chooser.order_doubt and ops is not None and (ops != ADD).any():
            self._notes.warn(self._chooser.order_doubt, "order")
        return events, sorted(bad)

    def _in_full(self, problem: str) -> str:
        for role, name in zip(("user", "item"), self._chooser.chosen or (), strict=False):
            if problem == f"the {role} is missing":
                return f"{problem} from {excerpt(name)}; --{role}-field names another field"
        return problem

    def _with_constants(self, cells: Cells) -> Cells:
        rows = np.zeros(len(cells.lines) if self._chooser.constants else 0, np.int64)
        constants = self._chooser.constants.items()
        repeated = {role: arrays.take(arrays.strings([text]), rows) for role, text in constants}
        return cells._replace(columns=cells.columns | repeated)

    def _without_unwanted_ops(self, cells: Cells) -> tuple[Cells, Array | None, list[BadRow]]:
        if "op" not in cells.columns or not len(cells.lines):
            return cells, None, list(cells.bad)
        ops, problems = _read_ops(cells.columns["op"], self._chooser.mapping)
        bad = [*cells.bad, *((int(cells.lines[row]), text) for row, text in problems.items())]
        ops[list(problems)] = IGNORE
        if ops.all():
            return cells, ops, bad
        wanted = np.flatnonzero(ops != IGNORE)
        return cells.take(wanted), ops[wanted], bad

    def _times(self, cells: Cells) -> tuple[Array | None, Problems]:
        read_time, values = self._chooser.read_time, cells.columns.get("time")
        if read_time is None or (values is None and not self._chooser.needs_times):
            return None, {}
        if values is None:
            values = [None] * len(cells.lines)
        return read_times(
            values if self._typed or isinstance(values, list) else arrays.trimmed(values), read_time
        )
