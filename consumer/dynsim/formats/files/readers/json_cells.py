"""Reads the used fields of JSON records. They are chosen from the names in the first block."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from dynsim.errors import InputError, excerpt
from dynsim.formats.connect_schemas import without_schema
from dynsim.formats.field_names import list_names, standard_role
from dynsim.formats.files.cells import ROWS_TO_STUDY, Cells, column_of
from dynsim.formats.files.guessing.field_choice import FieldChooser
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.readers.json_records import (
    NOT_RECORDS,
    Records,
    decode_lines,
    decode_whole,
)
from dynsim.formats.files.text import Block
from dynsim.formats.records import refuse_unless_plain
from dynsim.formats.values import look_up

_MOST_NAMES = 1000


def _sample(rows: list[dict[str, Any]], name: str) -> list[object] | None:
    if not any(name in row or look_up(row, name) is not None for row in rows):
        return None
    return [look_up(row, name) for row in rows[:ROWS_TO_STUDY]]


def _maps_users_to_lists(value: object) -> bool:
    if not isinstance(value, dict) or any(map(standard_role, value)):
        return False
    return all(isinstance(items, list) for items in value.values())


class JsonCells:
    def __init__(self, chooser: FieldChooser, notes: Notes, *, has_lists: bool) -> None:
        self._has_lists = has_lists
        self._chooser, self._notes = chooser, notes
        self._names: dict[str, None] = {}
        self._fields: dict[str, str] = {}
        self._decoder: Any = None

    def read_lines(self, blocks: Iterator[Block]) -> Iterator[Cells]:
        for block in blocks:
            yield self._read_known_shape(block) or self._read(decode_lines(block))
        self._check_op_was_seen()

    def read_values(self, runs: Iterator[Records]) -> Iterator[Cells]:
        yield from map(self._read, runs)
        self._check_op_was_seen()

    def _read_known_shape(self, block: Block) -> Cells | None:
        """It builds no unused value, and gives up at a name that it has not met."""
        if self._decoder is None or (records := decode_whole(block, self._decoder)) is None:
            return None
        names = list(self._names)
        getters = {r: operator.attrgetter(f"f{names.index(n)}") for r, n in self._fields.items()}
        columns = {role: column_of(list(map(get, records))) for role, get in getters.items()}
        return Cells(columns, np.arange(block.first_line, block.next_line))

    def _read(self, records: Records) -> Cells:
        rows, lines, bad = self._objects(records)
        if not rows:
            return Cells({}, np.empty(0, np.int64), bad)
        names = {name: None for row in rows for name in row}
        new = [name for name in names if name not in self._names][: _MOST_NAMES - len(self._names)]
        self._names |= dict.fromkeys(new)
        if self._chooser.chosen is None:
            self._choose(rows)
        elif new:
            self._reconsider(new, rows)
        if new:
            self._decoder = self._make_decoder()
        values = {role: [look_up(row, name) for row in rows] for role, name in self._fields.items()}
        self._notes.reading.saw_op |= self._fields.get("op") in names or any(values.get("op", ()))
        columns = {role: column_of(each) for role, each in values.items()}
        return Cells(columns, np.array(lines, np.int64), bad)

    def _objects(self, records: Records) -> Records:
        """A list stands for its events."""
        objects = Records([], [], list(records.bad))
        for number, value in zip(records.lines, records.values, strict=True):
            value = without_schema(value)
            if self._has_lists and _maps_users_to_lists(value):
                value = [{"user": user, "items": items} for user, items in value.items()]
            try:
                for row in (rows := value if isinstance(value, list) else [value]):
                    refuse_unless_plain(row, self._chooser.mapping)
            except InputError as error:
                objects.bad.append((number, str(error)))
            else:
                objects.values.extend(rows)
                objects.lines.extend([number] * len(rows))
        return objects

    def _choose(self, rows: list[dict[str, Any]]) -> None:
        names, sample = list(self._names), functools.partial(_sample, rows)
        fields = self._chooser.recognise(names)
        holds_many = any(isinstance(value, dict | list) for value in rows[0].values())
        user = look_up(rows[0], fields.user)
        if len(rows) == 1 and holds_many and (user is None or isinstance(user, dict | list)):
            raise InputError(
                f"{NOT_RECORDS}; or name a nested field, as in --user-field who.id; "
                "or pass --layout lists if it maps users to their items"
            )
        # Any one record may leave out its op or its time.
        self._fields = self._chooser.settle(fields, names, sample, optional=("op", "time"))

    def _reconsider(self, new: list[str], rows: list[dict[str, Any]]) -> None:
        """An op or a time that no earlier record had is taken up. Nothing else changes."""
        chooser, names, sample = self._chooser, list(self._names), functools.partial(_sample, rows)
        chosen, better = chooser.chosen, None
        assert chosen is not None
        with contextlib.suppress(InputError):
            better = chooser.recognise(names)
        if (
            better
            and better != chosen
            and all(a in (b, None) for a, b in zip(chosen, better, strict=True))
        ):
            self._fields = chooser.settle(better, names, sample, optional=better._fields)
        elif better != chosen:
            self._notes.warn(
                f"later records also have {list_names(new)}, but all are read with "
                f"{chosen.describe()}; choose with --user-field, --item-field or --op-field",
                "later fields",
            )
        else:
            chooser.look_for_ops(new, sample)
            self._fields |= chooser.watched

    def _make_decoder(self) -> Any:
        used = set(self._fields.values())
        if not used <= self._names.keys() or any("." in name for name in used):
            return None
        named = {f"f{place}": name for place, name in enumerate(self._names)}
        fields = [(f, Any if name in used else msgspec.Raw, None) for f, name in named.items()]
        try:
            kind = msgspec.defstruct(
                "Record", fields, rename=named, forbid_unknown_fields=True, gc=False
            )
        except ValueError:  # a name with a quote or a control character
            return None
        return msgspec.json.Decoder(kind)

    def _check_op_was_seen(self) -> None:
        """If no record has it, every removal was read as an add."""
        reading = self._notes.reading
        if "op" in self._fields and not reading.saw_op and reading.files_left == 1:
            raise InputError(
                f"no record has the op field {excerpt(self._fields['op'])}; check --op-field"
            )
