"""Works out how the lines of `--layout lists` and `--layout baskets` hold their items."""

import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import bare, is_usual_name, missing_field, recognise, role_of
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.files.readers.splitting import (
    SEPARATOR_LINE,
    WHITESPACE,
    name_of,
    split_loosely,
)
from dynsim.formats.mapping import FieldMapping

# A user and then a colon or a bracket, as in `101: 1, 2` and `101 [1, 2]`.
LEAD = re.compile(r'(?m)^([^\s,;|:"\[{(]+)(?::[ \t]+|:$|[:\t ]+(?=[\[{(]))')
AFTER_LEAD = "\x1e"

_DELIMITERS = ("\t", ",", ";", "|", "::")
_BRACKETED = re.compile(r"\s*[\[{(](.*)[\]})],?\s*", re.DOTALL)
_LIST_ITEM = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|([^,\s](?:[^,]*[^,\s])?)""")
_SEVERAL = re.compile(r"[\s,;|[]")
_NUMBER = re.compile(r"-?[0-9]+(\.0*)?")


class ListShape(NamedTuple):
    delimiter: str
    start: int  # the first line that is no header
    user_at: int  # -1 in a basket
    items_at: int | None = None  # if one cell holds them all
    within: str = WHITESPACE  # what separates the items in that cell
    has_other_columns: bool = False
    skipped: int = 0  # cells between the user and the items

    def items(self, cells: Sequence[str]) -> list[str]:
        if self.items_at is None:
            found = cells[self.user_at + 1 + self.skipped :]
        else:
            own = cells[self.items_at : self.items_at + 1 if self.has_other_columns else None]
            found = [item for cell in own for item in _items_in(cell, self.within)]
        return list(filter(None, map(str.strip, found)))


def _items_in(cell: str, separator: str) -> list[str]:
    if not (bracketed := _BRACKETED.fullmatch(cell)):
        return split_loosely(cell, separator)
    if all(map(_NUMBER.fullmatch, bracketed[1].split())):  # as NumPy prints an array
        return bracketed[1].split()
    return ["".join(groups) for groups in _LIST_ITEM.findall(bracketed[1])]


def _guess_separator(texts: Sequence[str], notes: Notes) -> str:
    counts = {each: sum(each in text for text in texts) for each in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    spaced = sum(len(text.split()) > 1 for text in texts)
    only_numbers = all(word.isdecimal() for text in texts for word in text.split())
    if counts[best] * 10 <= spaced or only_numbers or not counts[best]:
        return WHITESPACE
    if counts["\t"] == counts[best]:
        return "\t"
    rivals = [each for each in _DELIMITERS if counts[each] * 2 > counts[best]]
    best = min(rivals, key=lambda each: (-counts[each], texts[0].find(each) % (len(texts[0]) + 1)))
    if rivals[1:] and any(len(split_loosely(text, best)) > 2 for text in texts):
        other = next(each for each in rivals if each != best)
        notes.warn(
            f"the separator could be {name_of(best)} or {name_of(other)}, and "
            f"{name_of(best)} was taken; --delimiter names it"
        )
    return best


def _guess_delimiter(lines: Sequence[str], notes: Notes, *, baskets: bool) -> str:
    whole = _BRACKETED.fullmatch if baskets else LEAD.match
    return AFTER_LEAD if all(map(whole, lines)) else _guess_separator(lines, notes)


def _stem(name: str) -> str:
    return name.rstrip("0123456789").rstrip(" _")


def _is_header(first: list[str], others: list[list[str]], *, baskets: bool) -> bool:
    names = [_stem(name) for name in first if name]
    if len(names) < 2 or any(map(_NUMBER.fullmatch, first)):
        return False
    # Ids too may be written as user1 and item2.
    if any(_stem(cell) in names for row in others for cell in row[:2]):
        return False
    if not others and names[0] not in first:
        return False
    is_numbered = names[1:] != first[1:] and len(set(names[1:])) == 1  # as V1, V2 and V3 are
    above_numbers = bool(others) and all(row and _NUMBER.fullmatch(row[0]) for row in others)
    if baskets:
        return above_numbers or (len(set(names)) == 1 and is_usual_name(names[0]))
    return above_numbers or (is_usual_name(names[0]) and (is_numbered or is_usual_name(names[1])))


def _names_fields(row: list[str], mapping: FieldMapping) -> bool:
    given = {bare(name) for name in (mapping.user_field, mapping.item_field) if name}
    return any(bare(cell) in given and not cell.isdecimal() for cell in row)


def _named_places(header: list[str], mapping: FieldMapping) -> tuple[int, int] | None:
    """Where a header has other columns too, such as a count or a frame's index."""
    with contextlib.suppress(InputError):
        user, item, *_ = recognise(header, mapping, with_time=False)
        if user in header and item in header and len(header) > 2:
            return header.index(user), header.index(item)
    return None


def _given_place(role: str, given: str | None, header: list[str] | None) -> int | None:
    """The column that a flag names, by its number or in the header."""
    if not given or (given.isdecimal() and int(given) and given not in (header or ())):
        return int(given) - 1 if given else None
    only = FieldMapping(user_field=given, item_field="", op_field="")
    if header and (name := recognise(header, only, with_time=False).user) in header:
        return header.index(name)
    if header:
        raise missing_field(role, given, header)
    raise InputError(
        f"the {role} field {excerpt(given)} needs a header, and none was found; "
        "give the column's number, or pass --header"
    )


def _places(
    header: list[str] | None, rows: list[list[str]], mapping: FieldMapping, *, baskets: bool
) -> tuple[int, int, bool]:
    """The user's column, the first of the items, and whether that one holds them all."""
    user = -1 if baskets else _given_place("user", mapping.user_field, header)
    item = _given_place("item", mapping.item_field, header)
    if max(user or 0, item or 0) >= (width := max(map(len, [header or [], *rows]))):
        raise InputError(
            f"the lines have at most {width} columns; "
            "check --user-field, --item-field and --delimiter"
        )
    if header and not baskets and (named := _named_places(header, mapping)):
        return *named, True
    if user is None:
        known = (place for place, name in enumerate(header or ()) if role_of(name) == "user")
        user = 0 if item is None else next(known, int(item == 0))
    if item is None:
        return user, user + 1, False
    is_even = len({len(row) for row in rows} | {len(header or rows[0])}) == 1
    has_lists = any(_SEVERAL.search(cell) for row in rows for cell in row[item : item + 1])
    return user, item, item < user or (is_even and (has_lists or bool(header) or item > user + 1))


def _warn_of_matrix(items: list[list[str]], notes: Notes) -> None:
    repeats = sum(len(row) - len(set(row)) for row in items)
    if len(set(map(len, items))) == 1 and repeats * 3 > sum(map(len, items)):
        notes.warn(
            "the lines are equally long and repeat their items, as a matrix's rows do; read a "
            "matrix with SimilarityIndex.from_matrix, or save it as Matrix Market"
        )


def study(
    first: dict[int, str], options: FileOptions, mapping: FieldMapping, notes: Notes
) -> ListShape:
    """`first` holds the first lines that are no comments, by their numbers."""
    baskets, numbers, lines = options.layout == "baskets", list(first), list(first.values())
    delimiter, start = options.delimiter, 0
    if (declared := SEPARATOR_LINE.fullmatch(lines[0])) and lines[1:]:
        delimiter, start = delimiter or declared[1], numbers[0] + 1
        del numbers[0], lines[0]
    delimiter = delimiter or _guess_delimiter(lines, notes, baskets=baskets)
    if delimiter == AFTER_LEAD and not baskets:
        lines = [LEAD.sub(rf"\1{AFTER_LEAD}", line) for line in lines]
    rows = [[cell.strip() for cell in split_loosely(line, delimiter)] for line in lines]
    header = None
    if options.header or (
        options.header is None
        and (_names_fields(rows[0], mapping) or _is_header(rows[0], rows[1:], baskets=baskets))
    ):
        notes.note(f"line {numbers[0]} is a header; --no-header reads it as ids")
        start, header = numbers[0] + 1, rows.pop(0)
    user_at, items_at, places = _places(header, rows, mapping, baskets=baskets)
    skipped = items_at - user_at - 1
    shape = ListShape(delimiter, start, user_at, has_other_columns=places, skipped=skipped)
    cells = [row[items_at] for row in rows if row[items_at:]]
    plain = [cell for cell in cells if not _BRACKETED.fullmatch(cell)]
    has_one_cell = places or not any(any(row[items_at + 1 :]) for row in rows)
    within = _guess_separator(plain or [""], notes) if has_one_cell else None
    # Under a delimiter that was given, a space is more likely part of a name.
    if within and (
        within != WHITESPACE or len(plain) < len(cells) or not options.delimiter or places
    ):
        shape = shape._replace(items_at=items_at, within=within)
    _warn_of_matrix(items := [shape.items(row) for row in rows], notes)
    if places and mapping.item_field and max(map(len, items), default=2) < 2:
        notes.warn(
            f"only the column {excerpt(mapping.item_field)} is read for items, and it holds one on "
            "each line; if a line is one event, leave out --layout, and give --user-field"
        )
    return shape
