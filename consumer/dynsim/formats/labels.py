"""Reads a file of users and their labels."""

from collections.abc import Callable
from typing import BinaryIO

from dynsim.errors import InputError
from dynsim.formats import delimited
from dynsim.formats.field_names import recognise
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.text import Text, unpack


def _user_column(names: list[str]) -> int | None:
    name = recognise(names, FieldMapping(item_field="", op_field=""), with_time=False).user
    return None if name is None else names.index(name)


def read_labels(stream: BinaryIO, notify: Callable[[str], None]) -> dict[str, str]:
    """The label is the column named so, or else the first that is not the user's."""
    text = Text(*unpack(stream), None, notify)
    layout, _, lines = delimited.study(
        text.lines(), lambda names: _user_column(names) is not None, None, None
    )
    if layout is None:
        return {}
    user_at = _user_column(layout.names)
    # A first row that names no user column may be data. Were it a header, no user would match it.
    labels = {layout.names[0]: layout.names[1]} if user_at is None and layout.has_header else {}
    names, user_at = [name.casefold() for name in layout.names], user_at or 0
    label_at = names.index("label") if "label" in names else int(user_at == 0)
    for number, cells in delimited.split_rows(lines, layout.delimiter):
        if cells is None:
            raise InputError(f"line {number}: a quote opens here and is not closed")
        if len(cells) > max(user_at, label_at) and cells[label_at].strip():
            labels[cells[user_at].strip()] = cells[label_at].strip()
    return labels
