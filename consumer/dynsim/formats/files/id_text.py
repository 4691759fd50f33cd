"""The rule for ids in text, which has no types: the column decides.

Among whole numbers, `10.0` is `10` and a marker of a missing value is a bad row. Among text every
cell stays as it is, and one that is in doubt gets a warning.
"""

import re
from decimal import Decimal

import pyarrow.compute as pc

from dynsim.core.input.ids import MAX_ID_BYTES, exact_below
from dynsim.core.native import Array
from dynsim.errors import excerpt
from dynsim.formats.field_names import is_usual_name
from dynsim.formats.files import arrays
from dynsim.formats.files.arrays import Arrow
from dynsim.formats.files.cells import Problems
from dynsim.formats.files.notes import Notes

_NULLS = r"NULL null Null (null) [NULL] <null> \N NA N/A n/a <NA> NaN nan NAN NaT None undefined"
_SPREADSHEET_ERRORS = "#N/A #NULL! #REF! #VALUE! #NAME? #NUM! #DIV/0!"
_SURE_MARKERS = arrays.strings(f"{_NULLS} {_SPREADSHEET_ERRORS}".split())
# Among text, these others are too likely to be ids to be worth a warning.
MARKERS = frozenset([*_SURE_MARKERS.to_pylist(), "missing", "none", "nil", "na", "-", "?", "."])

_FLOAT = re.compile(r"-?[0-9]+(\.0*|,00?)|-?[0-9]([.,][0-9]+[eE]\+?|[eE]\+)[0-9]{1,3}")
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?E\+[0-9]{2}")
_LIST = re.compile(r"[\[{(].*[, ].*[\]})]|[0-9]+([,;| ] ?[0-9]+)+", re.DOTALL)
_WORDS = re.compile(r"[^\s,;|]+([,;|][^\s,;|]+)+")
_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}\.000")
_GROUPED_DIGITS = re.compile(r"[0-9]{1,3}([, ][0-9]{3})+")
_PRINTF_DIGITS = 5
_LONGEST_EXACT_FLOAT = len("999999999999999.0")
_KEEP = "--raw-ids keeps ids as typed"


def _as_number(text: str) -> Decimal | None:
    number = Decimal(text.replace(",", ".")) if _FLOAT.fullmatch(text) else None
    return number if number is not None and number == number.to_integral_value() else None


def _may_be_rounded(text: str, number: Decimal) -> bool:
    """Excel and printf drop digits. Java drops only zeros, and so does R, where that is shorter."""
    _, digits, exponent = number.as_tuple()
    is_short = "e" in text and len(text) < len(str(int(number))) and len(digits) < _PRINTF_DIGITS
    drops_digits = int(exponent) > 0 and "+" in text and not is_short
    return drops_digits or abs(number) >= exact_below(float)


def among_whole_numbers(text: str) -> str:
    """The id that such a column would make of this text, or the text if it would make none."""
    if re.fullmatch(r"-?[0-9]+\.0", text):  # its leading zeros stay
        return text[:-2]
    number = _as_number(text)
    return text if number is None or _may_be_rounded(text, number) else str(int(number))


def _looks_like_lists(cells: list[str]) -> list[int]:
    """The rows that hold a list. Two words in every row are more likely a compound key."""
    runs = {row: len(re.split("[,;|]", c)) for row, c in enumerate(cells) if _WORDS.fullmatch(c)}
    sure = (
        row
        for row, c in enumerate(cells)
        if _LIST.fullmatch(c) and not _GROUPED_DIGITS.fullmatch(c)
    )
    is_one_form = (
        len(set(runs.values())) == 1 and max(runs.values()) < 3 and len(runs) == len(cells)
    )
    return sorted(
        {*sure, *(() if is_one_form else (row for row in runs if not cells[row][0].isdigit()))}
    )


def _rounded(role: str, text: str) -> str:
    return (
        f"the {role} {excerpt(text)} looks rounded, as a spreadsheet or a column of floats leaves "
        f"long numbers; export the ids as text ({_KEEP})"
    )


class IdText:
    """Follows one column through a file. A column that is `typed` holds strings, and is text."""

    def __init__(self, role: str, notes: Notes, *, typed: bool) -> None:
        self._role, self._notes, self._typed = role, notes, typed
        self._is_text = typed
        self._was_changed = self._was_seen = False

    def read(self, cells: Arrow, lines: Array, problems: Problems) -> Arrow:
        """For trimmed cells, of which some are not plain digits."""
        if not self._is_text:
            cells = self._read_as_numbers(cells, lines, problems)
        if self._is_text:
            self._look_for_doubts(cells, lines)
        return cells

    def _read_as_numbers(self, cells: Arrow, lines: Array, problems: Problems) -> Arrow:
        short, pointed, plain = _without_point_zero(cells)
        odd = (~plain & (arrays.lengths(cells) > 0)).nonzero()[0]
        texts = dict(zip(odd.tolist(), arrays.take(cells, odd).to_pylist(), strict=True))
        others = (row for row, text in texts.items() if text not in MARKERS)
        first_text = next((row for row in others if _as_number(texts[row]) is None), None)
        if first_text is not None and not self._was_changed:
            self._is_text = True
            if plain.mean() > 0.5 and is_usual_name(texts[first_text]):
                self._warn(
                    "header",
                    lines[first_text],
                    f"the {self._role} {excerpt(texts[first_text])} may be a second header, and "
                    "was read as an id; give each file by itself, with --input",
                )
            return cells
        if first_text is not None:
            # To stop now would give one cell two meanings.
            self._warn(
                "mixed",
                lines[first_text],
                f"the {self._role} {excerpt(texts[first_text])} is text, but its column began with "
                f"whole numbers, so 10.0 is read as 10 and NULL as missing; {_KEEP}",
            )
        if (changed := (pointed & plain).nonzero()[0]).size:
            self._note_change(cells[changed[0]].as_py(), short[changed[0]].as_py())
        for row, text in texts.items() if (plain & ~pointed).any() else ():
            if _THOUSANDS.fullmatch(text):
                doubt = f"the {self._role} {text} was read as {text[:-4]}, and not as thousands"
                self._warn("thousands", lines[row], f"{doubt}; {_KEEP}")
        if not texts:
            return short
        read = short.to_pylist()
        for row, text in texts.items():
            read[row] = self._read_odd_cell(text, row, problems)
        return arrays.strings(read)

    def _read_odd_cell(self, text: str, row: int, problems: Problems) -> str:
        if text in MARKERS:
            self._was_changed = True
            problems[row] = f"the {self._role} is {text}, which marks a missing value; {_KEEP}"
        elif (number := _as_number(text)) is not None:
            if _may_be_rounded(text, number):
                problems[row] = _rounded(self._role, text)
            else:
                self._note_change(text, str(int(number)))
                return str(int(number))
        return text

    def _note_change(self, typed: str, read: str) -> None:
        self._was_changed = True
        self._notes.note(
            f"each {self._role} is a whole number, so {excerpt(typed)} is read as {read}; {_KEEP}",
            f"{self._role} floats",
        )
        self._notes.reading.floats_changed.add(self._role)
        self._compare_files()

    def _compare_files(self) -> None:
        reading = self._notes.reading
        if self._role in reading.floats_changed & reading.floats_kept:
            self._notes.warn(
                f"the {self._role} 10.0 is read as 10 in one file, and stays as typed in another, "
                f"whose column holds text; {_KEEP} in all",
                f"{self._role} mixed",
            )

    def _look_for_doubts(self, cells: Arrow, lines: Array) -> None:
        role, text = self._role, arrays.text_of(cells)
        for row in arrays.where(arrays.mask(pc.is_in(cells, _SURE_MARKERS)))[:1]:
            self._warn(
                "marker",
                lines[row],
                f"the {role} {cells[row].as_py()} may mark a missing value, and was read as an id; "
                "delete such rows, or pass --raw-ids if it is one",
            )
        if b"+" in text:
            for row in arrays.where(arrays.mask(pc.match_substring(cells, "E+")))[:20]:
                if _ROUNDED.fullmatch(cell := cells[row].as_py()):
                    self._warn("rounded", lines[row], _rounded(role, cell))
        if b"." in text and not self._typed and not self._notes.has_said(f"{role} mixed"):
            self._look_for_floats(cells, lines)
        if not self._was_seen:
            self._was_seen = True
            self._look_for_lists([cell[:MAX_ID_BYTES] for cell in cells[:100].to_pylist()], lines)

    def _look_for_floats(self, cells: Arrow, lines: Array) -> None:
        _, pointed, plain = _without_point_zero(cells)
        if not (rows := arrays.where(pointed & plain)):
            return
        self._notes.reading.floats_kept.add(self._role)
        self._compare_files()
        if plain.mean() >= 0.5:
            row = rows[0]
            self._warn(
                "mixed",
                lines[row],
                f"the {self._role} {cells[row].as_py()} is not read as an integer, since its "
                "column holds text as well; delete the rows with text, or pass --raw-ids if "
                "all are ids",
            )

    def _look_for_lists(self, first: list[str], lines: Array) -> None:
        lists = _looks_like_lists(first)
        if len(lists) > len(first) / 4:
            self._warn(
                "lists",
                lines[lists[0]],
                f"the {self._role} {excerpt(first[lists[0]])} looks like a list, and was read as "
                "one id; pass --layout lists if it is one, or --raw-ids if not",
            )

    def _warn(self, topic: str, line: int, doubt: str) -> None:
        self._notes.warn(f"{self._notes.unit} {line}: {doubt}", f"{self._role} {topic}")


def _without_point_zero(cells: Arrow) -> tuple[Arrow, Array, Array]:
    """Also returns which cells ended in `.0`, and which are then surely integers."""
    ends = pc.ends_with(cells, ".0")
    pointed = arrays.mask(ends)
    if not pointed.any():
        return cells, pointed, arrays.mask(pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-")))
    short = pc.if_else(ends, pc.utf8_slice_codeunits(cells, 0, -2), cells)
    plain = arrays.mask(pc.ascii_is_decimal(pc.ascii_ltrim(short, "-")))
    return short, pointed, plain & ~(pointed & (arrays.lengths(cells) > _LONGEST_EXACT_FLOAT))
