"""Reads a text of rows and columns: finds its layout, chooses its fields, and gives its cells."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from dynsim.errors import InputError
from dynsim.formats.field_names import Fields, count_recognised, missing_field
from dynsim.formats.files.cells import Cells
from dynsim.formats.files.guessing.field_choice import FieldChooser
from dynsim.formats.files.guessing.table_layout import Table, open_text, study
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers.delimited import LISTS_HINT, DelimitedReader
from dynsim.formats.files.readers.splitting import WHITESPACE, name_of
from dynsim.formats.files.text import Block
from dynsim.formats.mapping import FieldMapping


def _numbers_to_names(mapping: FieldMapping, names: list[str]) -> FieldMapping:
    """For columns that were given by number, in a file that has a header."""
    name_at = {str(number): name for number, name in enumerate(names, 1)}
    given = {f"{role}_field": getattr(mapping, f"{role}_field") for role in Fields._fields}
    named: dict[str, Any] = {field: name_at.get(name, name) for field, name in given.items()}
    return dataclasses.replace(
        mapping, **named, sign_field=mapping.sign_field and named["op_field"]
    )


def _choose_without_header(table: Table, fields: Fields, notes: Notes) -> Fields:
    layout, widths = table.layout, sorted({len(row) for row in table.first_rows})
    uneven = f"the rows have from {widths[0]} to {widths[-1]} cells" if widths[1:] else ""
    if not (fields.user or fields.item) and len(layout.names) > 2:
        shape = uneven or f"there are {len(layout.names)} columns"
        raise InputError(
            f"{shape}, separated by {name_of(layout.delimiter)}, and no header; give their "
            "numbers, as in --user-field 1 --item-field 2, and --op-field 3 if that one holds ops; "
            f"or {LISTS_HINT}"
        )
    if uneven and widths[-1] <= len(layout.names) and not fields.op:
        notes.warn(f"{uneven}, and one item is read from each; {LISTS_HINT}", "short row")
    first, *others = table.first_rows or [[]]
    is_counting = first == [str(place) for place in range(len(layout.names))]
    if is_counting and layout.delimiter != WHITESPACE and not any(row[0] == "0" for row in others):
        notes.warn(
            "the first row may be a header of numbers, as pandas writes, and was read as an event; "
            "if it is one, pass --header --user-field 1 --item-field 2"
        )
    return fields if fields.user or fields.item else fields._replace(user="1", item="2")


def _choose_places(table: Table, chooser: FieldChooser, notes: Notes) -> dict[str, int]:
    layout, names = table.layout, table.layout.names
    fields = chooser.recognise(names)
    if not layout.has_header:
        fields = _choose_without_header(table, fields, notes)
    elif not (fields.user and fields.item):
        error = missing_field("item" if fields.user else "user", None, names)
        raise InputError(f"{error}, or pass --no-header if that row is an event")

    def sample(name: str) -> list[str] | None:
        if name not in names:
            return None
        place = names.index(name)
        return [row[place] if place < len(row) else "" for row in table.first_rows]

    held = chooser.settle(fields, names, sample, remark=" (no header)" * (not layout.has_header))
    return {role: names.index(name) for role, name in held.items()}


def read_table(
    blocks: Iterator[Block],
    chooser: FieldChooser,
    options: FileOptions,
    notes: Notes,
) -> Iterator[Cells]:
    mapping, opening = chooser.mapping, open_text(blocks)
    numbered = (mapping.user_field or "").isdigit() and (mapping.item_field or "").isdigit()
    usual = FieldMapping() if numbered else mapping
    table = study(
        opening,
        lambda names: count_recognised([*names, *chooser.folder_columns], usual) == 2,
        notes,
        options.delimiter,
        options.header,
        numbered=numbered,
    )
    comments = opening.comment_count
    if table is not None:
        if numbered and table.layout.has_header:
            chooser.mapping = _numbers_to_names(mapping, table.layout.names)
        reader = DelimitedReader(table.layout, _choose_places(table, chooser, notes), notes)
        yield from reader.read(table.blocks)
        comments = reader.comments + (0 if table.layout.has_header else comments)
    if comments:
        notes.note(f"comment lines, which were not read: {comments:,}", "comments")
