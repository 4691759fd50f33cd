"""Reads events from the rows of a delimited file."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from dynsim.core.events import ADD, CLEAR, Event
from dynsim.core.ids import MAX_ID_BYTES, clean_id
from dynsim.errors import InputError
from dynsim.formats.delimited import Layout, Line, split_rows
from dynsim.formats.field_names import Fields, missing_field, recognise
from dynsim.formats.mapping import IGNORE, FieldMapping
from dynsim.formats.records import TimeReader

_SURELY_SHORT = MAX_ID_BYTES // 4


def numbers_to_names(mapping: FieldMapping, names: list[str]) -> FieldMapping:
    """For columns that were given by number, in a file that has a header."""
    name_of = {str(number): name for number, name in enumerate(names, 1)}
    given = {f"{role}_field": getattr(mapping, f"{role}_field") for role in Fields._fields}
    named: dict[str, Any] = {field: name_of.get(name, name) for field, name in given.items()}
    return dataclasses.replace(mapping, **named)


def choose_columns(layout: Layout, mapping: FieldMapping, *, with_time: bool) -> Fields:
    fields = recognise(layout.names, mapping, with_time=with_time)
    if not layout.has_header and not (fields.user or fields.item):
        if len(layout.names) > 2:
            raise InputError(
                f"there are {len(layout.names)} columns and no header; give their numbers, as in "
                "--user-field 1 --item-field 2, and --op-field 3 if that one holds ops"
            )
        fields = fields._replace(user="1", item="2")
    for role, name in fields._asdict().items():
        if name not in layout.names and (name or role in ("user", "item")):
            hint = ", or pass --no-header if that row is an event" * (
                layout.has_header and not name
            )
            raise InputError(f"{missing_field(role, name, layout.names)}{hint}")
    return fields


class RowEvents:
    def __init__(
        self, layout: Layout, fields: Fields, mapping: FieldMapping, read_time: TimeReader | None
    ) -> None:
        self._layout, self._mapping, self._read_time = layout, mapping, read_time
        self._width = len(layout.names)
        # A row is padded with an empty cell, which stands for each column that the file lacks.
        self._columns = [self._width if n is None else layout.names.index(n) for n in fields]
        self._comments = 0
        self._user_name = fields.user if layout.has_header else None

    def read(
        self,
        lines: Iterator[Line],
        reject: Callable[[int, InputError], None],
        notify: Callable[[str], None],
    ) -> Iterator[Event]:
        for number, cells in split_rows(lines, self._layout.delimiter):
            try:
                if cells is None:
                    raise InputError("a quote opens here and is not closed")
                if event := self._event(cells):
                    yield event
            except InputError as error:
                reject(number, error)
        if self._comments:
            notify(f"comment lines, which were not read: {self._comments:,}")

    def _is_comment(self, cells: list[str]) -> bool:
        start = cells[0].lstrip()
        if not self._layout.has_header:
            return start.startswith(("#", "%"))
        # A full row that starts with # and no space is a hashtag.
        return start.startswith("# ") or (start.startswith("#") and len(cells) != self._width)

    def _event(self, cells: list[str]) -> Event | None:
        if not cells:
            return None
        if cells[0][:1] in "#% \t" and self._is_comment(cells):
            self._comments += 1
            return None
        if len(cells) != self._width:
            if any(map(str.strip, cells[self._width :])):
                raise InputError(
                    f"the row has {len(cells)} columns, not {self._width}; "
                    "quote any id that holds the separator"
                )
            cells = (cells + [""] * self._width)[: self._width]
        cells.append("")
        user_at, item_at, op_at, time_at = self._columns
        user, item, op_text = cells[user_at].strip(), cells[item_at].strip(), cells[op_at]
        if not user and not any(map(str.strip, cells)):
            return None
        if user == self._user_name and [cell.strip() for cell in cells[:-1]] == self._layout.names:
            return None  # the header again, where files were joined
        if "\n" in item and self._layout.delimiter in item.partition("\n")[2]:
            raise InputError("a quote opens here, and takes in the rows after it")
        op = self._mapping.read_op(op_text.strip()) if op_text else ADD
        if op == IGNORE:
            return None
        if not 0 < len(user) <= _SURELY_SHORT:
            clean_id(user, "user")
        if op == CLEAR:
            return Event(user, None, op)
        if not 0 < len(item) <= _SURELY_SHORT:
            clean_id(item, "item")
        time = self._read_time(cells[time_at].strip() or None) if self._read_time else None
        return Event(user, item, op, time)
