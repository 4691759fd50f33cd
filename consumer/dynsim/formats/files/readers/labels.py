"""Reads a file of users and their labels."""

import itertools
from collections.abc import Callable
from typing import BinaryIO

import numpy as np

from dynsim.errors import InputError
from dynsim.formats.field_names import recognise
from dynsim.formats.files import arrays
from dynsim.formats.files.containers import unpacked
from dynsim.formats.files.guessing.table_layout import Table, open_text, study
from dynsim.formats.files.id_cells import IdCells
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers.splitting import Splitter
from dynsim.formats.files.refusals import refuse_other_text_kinds
from dynsim.formats.files.text import Text
from dynsim.formats.mapping import FieldMapping


def _user_column(names: list[str]) -> int | None:
    mapping = FieldMapping(item_field="", op_field="")
    name = recognise(names, mapping, with_time=False).user
    return None if name is None else names.index(name)


def _labelled_users(table: Table) -> list[tuple[str, str]]:
    layout, splitter = table.layout, Splitter(table.layout.delimiter)
    user_at = _user_column(layout.names)
    # A first row that names no user column may be data. Were it a header, no user would match it.
    found = [(layout.names[0], layout.names[1])] if user_at is None and layout.has_header else []
    names, user_at = [name.casefold() for name in layout.names], user_at or 0
    label_at = names.index("label") if "label" in names else int(user_at == 0)
    for block in itertools.chain(table.blocks, [None]):
        for number, cells, _ in splitter.rows(block):
            if cells is None:
                raise InputError(f"line {number}: a quote opens here and is not closed")
            if len(cells) > max(user_at, label_at) and cells[label_at].strip():
                found.append((cells[user_at].strip(), cells[label_at].strip()))
    return found


def read_labels(stream: BinaryIO, notify: Callable[[str], None]) -> dict[str, str]:
    """The label is the column named so, or else the first that is not the user's."""
    notes = Notes(FileOptions(), notify)
    with unpacked(stream) as content:
        if content.kind != "text":
            raise InputError("labels must be in a CSV file")
        text = Text(content.head, content.stream, None, notes)
        refuse_other_text_kinds(text.start)
        table = study(
            open_text(text.blocks()),
            lambda names: len(names) > 1 and _user_column(names) is not None,
            notes,
        )
        labels = dict(_labelled_users(table)) if table else {}
    # A user may be known as typed, or by the rule for ids.
    ids = IdCells("user", Notes(FileOptions(), lambda _: None), typed=False, raw=False)
    users, _ = ids.read(arrays.strings(list(labels)), np.arange(len(labels)))
    return dict(zip(users.to_pylist(), labels.values(), strict=True)) | labels
