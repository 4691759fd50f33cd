"""Turns runs of cells into events and bad rows, in the same way for every format."""

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dynsim.core.events import ADD, CLEAR, REMOVE
from dynsim.core.input.times import MAX_TIME
from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import Fields, list_names
from dynsim.formats.files import arrays
from dynsim.formats.files.cells import BadRow, Cells, Problems, Values, as_list, column_of
from dynsim.formats.files.event_columns import EventColumns
from dynsim.formats.files.guessing import doubts
from dynsim.formats.files.guessing.field_choice import ORDER, FieldChooser
from dynsim.formats.files.guessing.ordering import first_out_of_order
from dynsim.formats.files.id_cells import IdCells
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import CheckedTimes, FileOptions
from dynsim.formats.files.time_cells import all_at_once, read_times
from dynsim.formats.mapping import IGNORE, spelling

_MOST_KINDS_LOOKED_AT = 200


def _telling_kinds(name: str, values: Values) -> list[Any]:
    """The distinct values of a watched column. Of many, only those that could mean a removal."""
    if isinstance(values, list):
        return values
    is_an_amount = values.type == arrays.STRING and doubts.may_have_a_sign(name)
    if is_an_amount and not arrays.text_of(values).translate(None, b"0123456789."):
        return []  # plain numbers, which is far quicker to see than which they are
    with contextlib.suppress(pa.ArrowException):  # Arrow cannot do this for every type
        if len(values := pc.unique(values)) > _MOST_KINDS_LOOKED_AT:
            texts = values.cast(arrays.STRING)
            values = values.filter(pc.match_substring_regex(texts, doubts.MAY_BE_A_REMOVAL))
        return as_list(values[: 5 * _MOST_KINDS_LOOKED_AT])
    return []


def _read_op(value: object, chooser: FieldChooser, notes: Notes) -> int:
    mapping = chooser.mapping
    if chooser.op_is_guessed and spelling(value) not in mapping.given_values:
        raise InputError("it was given no meaning")
    if mapping.add_values == ("",) == tuple(mapping.given_values):  # as for `deleted_at`
        return mapping.ops.get(spelling(value), REMOVE)
    if mapping.given_values and (doubt := mapping.doubt_about(value)):
        notes.warn(doubt)
    return mapping.read_op(value)


def _read_ops(values: Values, chooser: FieldChooser, notes: Notes) -> tuple[Array, Problems]:
    """A bad op is given as ADD."""
    if isinstance(values, list) or pa.types.is_nested(values.type) or pa.types.is_null(values.type):
        spellings, places = as_list(values), np.arange(len(values))
    else:
        encoded = pc.dictionary_encode(values, null_encoding="encode")
        spellings, places = as_list(encoded.dictionary), arrays.numbers(encoded.indices)
    meanings, unknown = np.full(len(spellings), ADD, np.int8), {}
    for place, value in enumerate(spellings):
        try:
            meanings[place] = _read_op(value, chooser, notes)
        except InputError as error:
            unknown[place] = str(error)
    bad = arrays.where(np.isin(places, list(unknown))) if unknown else []
    return meanings[places], {row: unknown[places[row]] for row in bad}


def _flattened(values: Values, *, null_is_empty: bool) -> tuple[Values, Array] | None:
    """What the cells' lists hold, and the row of each. None for a column that can hold no list."""
    if isinstance(values, list):
        lists = [
            each if isinstance(each, list) else [] if null_is_empty and each is None else [each]
            for each in values
        ]
        flat, sizes = column_of([one for each in lists for one in each]), list(map(len, lists))
        return flat, np.repeat(np.arange(len(values)), sizes)
    if not isinstance(values, pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray):
        return None
    rows = np.repeat(np.arange(len(values)), arrays.numbers(values.value_lengths().fill_null(0)))
    return arrays.simplified(values.flatten()), rows


def _one_row_for_each_item(cells: Cells, *, null_is_empty: bool) -> Cells:
    """The ops may be in the same list of records, as each line of an order has its quantity."""
    if (items := _flattened(cells.columns["item"], null_is_empty=null_is_empty)) is None:
        return cells
    flat, rows = {"item": items[0]}, items[1]
    ops = _flattened(cells.columns.get("op", []), null_is_empty=null_is_empty)
    if "op" in cells.columns and ops and np.array_equal(ops[1], rows):
        flat["op"] = ops[0]
    others = {role: values for role, values in cells.columns.items() if role not in flat}
    repeated = cells._replace(columns=others).take(rows)
    return repeated._replace(columns=repeated.columns | flat)


def _without_clears(cells: Cells, ops: Array | None) -> Cells:
    """A clear's item is not used, so it must raise no doubt. Another row stands in for it."""
    if ops is None or not (clears := ops == CLEAR).any():
        return cells
    return cells.take(np.where(clears, np.argmin(clears), np.arange(len(ops))))


class CellEvents:
    """`typed` says that the format tells strings from numbers."""

    def __init__(
        self, chooser: FieldChooser, options: FileOptions, notes: Notes, *, typed: bool
    ) -> None:
        self._chooser, self._notes, self._typed = chooser, notes, typed
        self._is_path = "." in (chooser.mapping.item_field or "")
        self._has_lists = typed and (options.layout == "lists" or self._is_path)
        self._leads_through_a_list = False
        self._users, self._items = (
            IdCells(role, notes, typed=typed, raw=options.raw_ids) for role in ("user", "item")
        )

    def read(self, cells: Cells) -> tuple[EventColumns | None, list[BadRow]]:
        if len(cells.lines):
            cells = self._with_constants(cells)
            cells = self._one_item_a_row(cells) if self._has_lists else cells
        cells, ops, bad = self._without_unwanted_ops(cells)
        if not len(cells.lines):
            return None, sorted(bad)
        self._look_for_ops(cells)
        fields = self._chooser.chosen or Fields(None, None, None, None)
        users, problems = self._users.read(cells.columns["user"], cells.lines, fields.user)
        with_items = _without_clears(cells, ops)
        items, of_items = self._items.read(
            with_items.columns["item"], with_items.lines, fields.item
        )
        times, of_times = self._times(cells)
        for row, problem in (of_times | of_items).items():
            if ops is None or ops[row] != CLEAR:
                problems.setdefault(row, problem)
        events = EventColumns(users, items, ops, times, cells.lines)
        self._check_order(events, cells)
        if problems:
            bad += [(int(cells.lines[row]), problem) for row, problem in problems.items()]
            events = events.take(np.delete(np.arange(len(cells.lines)), list(problems)))
        return events, sorted(bad)

    def _one_item_a_row(self, cells: Cells) -> Cells:
        """Where the items are within a list, a record that has no such list has none."""
        if self._is_path and isinstance(items := cells.columns["item"], list):
            self._leads_through_a_list |= list in map(type, items)
        return _one_row_for_each_item(cells, null_is_empty=self._leads_through_a_list)

    def _look_for_ops(self, cells: Cells) -> None:
        for role, name in self._chooser.watched.items():
            if role != ORDER and role in cells.columns and not self._notes.has_said("op"):
                kinds = _telling_kinds(name, cells.columns[role])
                self._chooser.check_unread(name, kinds, is_watched=True)

    def _check_order(self, events: EventColumns, cells: Cells) -> None:
        values, reading = cells.columns.get(ORDER), self._notes.reading
        if (
            values is None
            or isinstance(values, list)
            or events.ops is None
            or self._notes.has_said(ORDER)
        ):
            return
        if (events.ops == ADD).all() and max(reading.latest_removal, reading.latest_clear) < 0:
            return
        times = all_at_once(values if self._typed else arrays.trimmed(values))
        if times is None:  # some are missing, or in a rarer form
            times, unread = read_times(values, CheckedTimes(MAX_TIME))
            timed = np.delete(np.arange(len(times)), list(unread))
            events, times = events.take(timed), times[timed]
        if len(times) and (line := first_out_of_order(events, times, reading)) is not None:
            self._notes.warn(
                f"{self._notes.unit} {line}: the times in {excerpt(self._chooser.watched[ORDER])}"
                " run backwards, but rows count in the order that they come, so an add and its "
                "removal are swapped; sort them oldest first, or have --expire-after order them",
                ORDER,
            )

    def _with_constants(self, cells: Cells) -> Cells:
        rows = np.zeros(len(cells.lines) if self._chooser.constants else 0, np.int64)
        constants = self._chooser.constants.items()
        repeated = {role: arrays.take(arrays.strings([text]), rows) for role, text in constants}
        return cells._replace(columns=cells.columns | repeated)

    def _without_unwanted_ops(self, cells: Cells) -> tuple[Cells, Array | None, list[BadRow]]:
        if "op" not in cells.columns or not len(cells.lines):
            return cells, None, list(cells.bad)
        ops, problems = _read_ops(cells.columns["op"], self._chooser, self._notes)
        ops[list(problems)] = IGNORE
        if problems and self._chooser.op_is_guessed:
            self._warn_of_guess(as_list(cells.take(np.array([*problems])).columns["op"]))
            problems = {}
        bad = [*cells.bad, *((int(cells.lines[row]), text) for row, text in problems.items())]
        if ops.all():
            return cells, ops, bad
        wanted = np.flatnonzero(ops != IGNORE)
        return cells.take(wanted), ops[wanted], bad

    def _warn_of_guess(self, others: list[object]) -> None:
        name = excerpt(self._chooser.chosen and self._chooser.chosen.op)
        self._notes.warn(
            f"--add-values was applied to {name}, and its rows with other values, such as "
            f"{list_names(sorted(set(map(str, others))))}, were passed by; to be sure, pass "
            f"--op-field {name}, with --remove-values and --ignore-values for those",
            "guessed op",
        )

    def _times(self, cells: Cells) -> tuple[Array | None, Problems]:
        read_time, values = self._chooser.read_time, cells.columns.get("time")
        if read_time is None or (values is None and not self._chooser.needs_times):
            return None, {}
        if values is None:
            values = [None] * len(cells.lines)
        return read_times(
            values if self._typed or isinstance(values, list) else arrays.trimmed(values), read_time
        )
