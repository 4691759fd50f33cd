"""Reads the descriptions in a table of items."""

import contextlib
import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO

import numpy as np

from dynsim.core.input.ids import is_nothing
from dynsim.core.recommend.descriptions import Description, clean_description
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import bare, list_names, role_of, standard_role
from dynsim.formats.files.cells import column_of
from dynsim.formats.files.containers import unpacked
from dynsim.formats.files.id_cells import IdCells
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions, ItemFields
from dynsim.formats.files.readers.whole_records import Numbered, RecordsReader
from dynsim.formats.item_messages import as_flag, misspellings

_ONE_TAG = ("tag", "genre", "category")  # the rows of one item then add up
_USUAL_NAMES = {
    "tags": ("tags", "tag", "genres", "genre", "categories", "category"),
    "title": ("title", "name"),
    "hidden": ("hidden", "ishidden"),
}
_NULLS = {"", "\\N", "NULL"}
_IN_BRACKETS = re.compile(r"\[.*\]|\{.*\}", re.DOTALL)
_LISTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s][^,]*)""")


def _named(given: str, names: Sequence[str], flag: str) -> str:
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    choices = {bare(name): name for name in names} | by_number
    if found := given if given in names else choices.get(bare(given)):
        return found
    raise InputError(f"{flag} {excerpt(given)} is not among {list_names(names)}")


def _choose(role: str, given: str | None, names: Sequence[str]) -> str | None:
    if given is not None:
        return _named(given, names, f"--{role}-field") if given else None
    return next((n for usual in _USUAL_NAMES[role] for n in names if bare(n) == usual), None)


def _likely_ids(names: Sequence[str]) -> list[str]:
    free = [name for name in names if bare(name) not in _USUAL_NAMES["tags"]]
    likely = [name for name in free if role_of(name) == "item" or bare(name) == "id"]
    keys = [name for name in likely if bare(name).endswith(("id", "sku", "asin", "isbn"))]
    return [name for name in likely if standard_role(name)] or keys or likely


def _choose_id(given: str | None, of_events: str | None, names: Sequence[str]) -> str:
    if given:
        return _named(given, names, "--item-id-field")
    likely = [name for name in names if name == of_events] or _likely_ids(names)
    if len(likely) != 1:
        problem = "the item could be any of" if likely else "found no item among"
        raise InputError(f"{problem} {list_names(likely or names)}; name it with --item-id-field")
    return likely[0]


def _separator(name: str, records: Numbered, notes: Notes) -> str:
    """One tag may well hold a comma, so a column such as `category` is parted only by bars."""
    texts = [
        t for _, r in records if isinstance(t := r.get(name), str) and not _IN_BRACKETS.fullmatch(t)
    ]
    cells = {each: sum(each in text for text in texts) for each in "|;,"}
    found = "|" if cells["|"] or bare(name) in _ONE_TAG else max(cells, key=cells.__getitem__)
    if found != "|":
        notes.note(
            f"tags in {excerpt(name)} are parted by {excerpt(found)}; --tag-separator names another"
        )
    return found


def _tags_in(cell: object, separator: str) -> list[Any]:
    """Text may also be a list, as JSON, Python or PostgreSQL prints one."""
    if not isinstance(cell, str):
        return [
            tag
            for tag in (cell if isinstance(cell, list) else [cell])
            if not is_nothing(tag) and tag != ""
        ]
    if _IN_BRACKETS.fullmatch(cell):
        with contextlib.suppress(ValueError, RecursionError):
            return _tags_in(json.loads(cell) or [], separator)
        parts = [re.sub(r"\\(.)", r"\1", "".join(each)) for each in _LISTED.findall(cell[1:-1])]
    else:
        parts = cell.split(separator)
    return [tag for tag in map(str.strip, parts) if tag not in _NULLS]


class ItemFile:
    """`of_events` is the name that the events' item field was given, if any."""

    def __init__(
        self, fields: ItemFields, options: FileOptions, notes: Notes, of_events: str | None = None
    ) -> None:
        self._fields, self._options, self._notes, self._of_events = (
            fields,
            options,
            notes,
            of_events,
        )
        self.found: dict[str, Description] = {}

    def read(self, stream: BinaryIO, constants: Mapping[str, str]) -> None:
        """Adds to what was `found`. `constants` are columns that every row has."""
        numbered = (self._fields.item_id_field or "").isdigit()
        reader = RecordsReader(self._options, self._notes, self._is_header, numbered=numbered)
        try:
            with unpacked(stream) as content:
                records = [(line, {**constants, **record}) for line, record in reader.read(content)]
        except UnicodeError as error:
            raise InputError(f"the text does not decode ({error}); set --encoding") from None
        if records:
            self._take(records, is_typed=reader.is_typed)
            self._warn_of_twins()

    def _warn_of_twins(self) -> None:
        firsts: dict[str, str] = {}
        for tag in dict.fromkeys(tag for row in self.found.values() for tag in row.tags):
            first = firsts.setdefault(
                unicodedata.normalize("NFKC", tag).casefold().strip(" ."), tag
            )
            if first != tag:
                self._notes.warn(
                    f"{excerpt(first)} and {excerpt(tag)} are two tags, which filters tell apart",
                    "twins",
                )

    def _is_header(self, names: list[str]) -> bool:
        named = {self._fields.item_id_field, self._of_events}.intersection(names)
        return len(names) > 1 and bool(
            _likely_ids(names) or any(not str(n).isdigit() for n in named)
        )

    def _take(self, records: Numbered, *, is_typed: bool) -> None:
        fields, notes = self._fields, self._notes
        names = list(dict.fromkeys(name for _, record in records for name in record))
        item = _choose_id(fields.item_id_field, self._of_events, names)
        tags = [
            found for each in fields.tags_field or [None] if (found := _choose("tags", each, names))
        ]
        title, hidden = (
            _choose("title", fields.title_field, names),
            _choose("hidden", fields.hidden_field, names),
        )
        if not (tags or title or hidden):
            raise InputError(
                f"found no tags, title or hidden among {list_names(names)}; name them with "
                "--tags-field, --title-field or --hidden-field"
            )
        roles = [
            ("item", item),
            *(("tags", each) for each in tags),
            ("title", title),
            ("hidden", hidden),
        ]
        notes.note("reading " + ", ".join(f"{role} from {excerpt(n)}" for role, n in roles if n))
        unread = [name for name in names if name not in (item, *tags, title, hidden)]
        missing = [
            role
            for role, name in zip(_USUAL_NAMES, (tags, title, hidden), strict=True)
            if not name and getattr(fields, f"{role}_field") in (None, ())
        ]
        for doubt in misspellings(unread, missing):
            notes.warn(f"nothing is read from the field {doubt}")
        separators = {
            name: fields.tag_separator or _separator(name, records, notes) for name in tags
        }
        adds_up = any(bare(name) in _ONE_TAG for name in tags)
        cells = IdCells("item", notes, typed=is_typed, raw=self._options.raw_ids)
        lines = np.array([line for line, _ in records])
        ids, problems = cells.read(column_of([record.get(item) for _, record in records]), lines)
        for row, (name, (line, record)) in enumerate(zip(ids.to_pylist(), records, strict=True)):
            try:
                if row in problems:
                    raise InputError(problems[row])
                listed = [t for each in tags for t in _tags_in(record.get(each), separators[each])]
                said = (record.get(each) if each else None for each in (title, hidden))
                text, flag = (None if isinstance(c, str) and c in _NULLS else c for c in said)
                self._add(
                    clean_description(name, listed, text, as_flag(flag)), line, adds_up=adds_up
                )
            except InputError as error:
                notes.reject(line, str(error))

    def _add(self, row: Description, line: int, *, adds_up: bool) -> None:
        earlier = self.found.get(row.item, row)
        if adds_up:
            row = clean_description(
                row.item,
                earlier.tags + row.tags,
                row.title or earlier.title,
                row.hidden or earlier.hidden,
            )
        elif earlier != row:
            self._notes.warn(
                f"{self._notes.unit} {line}: the item {excerpt(row.item)} is described again, "
                "and only the last description counts",
                "again",
            )
        self.found[row.item] = row
