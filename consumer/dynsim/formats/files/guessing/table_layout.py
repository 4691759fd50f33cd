"""Works out the delimiter and the header of CSV, TSV and edge lists, from their first lines."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import is_usual_name
from dynsim.formats.files.cells import ROWS_TO_STUDY
from dynsim.formats.files.id_text import MARKERS
from dynsim.formats.files.notes import Notes
from dynsim.formats.files.readers.splitting import (
    SEPARATOR_LINE,
    WHITESPACE,
    name_of,
    split_loosely,
)
from dynsim.formats.files.text import Block

Line = tuple[int, str]

_DELIMITERS = ("\t", ",", ";", "|", "::", WHITESPACE)
_LINES_FOR_LAYOUT = 200
_MOST_TITLE_LINES = 20
_MOST_BYTES_STUDIED = 1 << 21
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_LEADING_COMMENTS = re.compile(rb"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+")


class Layout(NamedTuple):
    """Without a header, the columns are named "1", "2" and so on."""

    delimiter: str
    names: list[str]
    has_header: bool


class Opening(NamedTuple):
    """The start of a text. `blocks` begin at its first line that is no comment, as `lines` do."""

    comments: list[Line]  # the first few of those above that, and the last few
    comment_count: int
    lines: list[Line]
    blocks: Iterator[Block]


class Table(NamedTuple):
    layout: Layout
    first_rows: list[list[str]]
    blocks: Iterator[Block]  # below the header


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def _first_lines(blocks: Sequence[Block], most: int) -> list[Line]:
    numbered = (enumerate(block.lines(most), block.first_line) for block in blocks)
    return list(itertools.islice(itertools.chain.from_iterable(numbered), most))


def _enough_to_study(first: Block, later: Iterator[Block]) -> list[Block]:
    held, size = [first], len(first.data)
    while held[-1].next_line - first.first_line < ROWS_TO_STUDY and size < _MOST_BYTES_STUDIED:
        if (block := next(later, None)) is None:
            break
        held.append(block)
        size += len(block.data)
    return held


def open_text(blocks: Iterator[Block]) -> Opening:
    """However many comments come first, it keeps only a few."""
    comments: list[Line] = []
    count = 0
    for block in blocks:
        found = _LEADING_COMMENTS.match(block.data)
        above = Block.of(block.first_line, found[0] if found else b"")
        count += above.data.startswith((b"#", b"%")) + sum(map(above.data.count, (b"\n#", b"\n%")))
        comments = comments or _first_lines([above], _MOST_TITLE_LINES)
        if above.line_count < block.line_count:
            last = _first_lines([above.from_line(above.next_line - 3)], 3)
            rest = Block.of(above.next_line, block.data[len(above.data) :])
            held = _enough_to_study(rest, blocks)
            lines = _first_lines(held, ROWS_TO_STUDY)
            return Opening(sorted({*comments, *last}), count, lines, itertools.chain(held, blocks))
    return Opening(comments, count, [], iter(()))


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in split_loosely(line, delimiter)]
    return cells if any(cells) else []


def _rows(lines: Sequence[Line], delimiter: str) -> list[tuple[int, list[str]]]:
    rows = ((number, _cells(line, delimiter)) for number, line in lines if not is_comment(line))
    return [(number, cells) for number, cells in rows if cells]


def _usual_width(lines: Sequence[Line], delimiter: str) -> tuple[int, float]:
    """The most common number of cells, and the share of rows that have it."""
    widths = Counter(len(cells) for _, cells in _rows(lines, delimiter))
    width, count = max(widths.items(), key=lambda entry: entry[::-1], default=(0, 0))
    return width, count / max(widths.total(), 1)


def _find_header(
    comments: list[Line],
    lines: list[Line],
    delimiters: Sequence[str],
    is_header: Callable[[list[str]], bool],
) -> tuple[Layout, int] | None:
    everything = comments + lines
    for delimiter in delimiters:
        for place, (number, line) in enumerate(everything[: len(comments) + _MOST_TITLE_LINES]):
            names = _cells(line, delimiter)
            if not is_header(names):
                continue
            # A title or a comment may happen to hold the words "user" and "item".
            wordy = delimiter == WHITESPACE or is_comment(line)
            widths = (0, len(names)) if is_comment(line) else (0, len(names), len(names) + 1)
            if not wordy or _usual_width(everything[place + 1 :], delimiter)[0] in widths:
                return Layout(delimiter, names, True), number
    return None


def _all_numbers(lines: Sequence[Line], delimiter: str) -> bool:
    return all(_NUMBER.fullmatch(cell) for _, cells in _rows(lines, delimiter) for cell in cells)


def _guess_delimiter(lines: Sequence[Line], delimiters: Sequence[str], notes: Notes) -> str:
    shapes = {delimiter: _usual_width(lines, delimiter) for delimiter in delimiters}
    evenness = {each: round(share, 1) for each, (width, share) in shapes.items() if width >= 2}
    if not evenness:
        raise InputError("found no rows of two or more columns; --delimiter names the separator")
    best = [each for each in evenness if evenness[each] == max(evenness.values())]
    if best[0] == "\t":
        finer = WHITESPACE in best and shapes[WHITESPACE][0] > shapes["\t"][0]
        return WHITESPACE if finer and _all_numbers(lines, WHITESPACE) else "\t"
    rivals = [each for each in best if each != WHITESPACE]
    if len(rivals) < 2:
        return best[0]
    # The first column is mostly an id, and so the least likely to hold punctuation.
    line = max((line for _, line in lines), key=lambda line: sum(each in line for each in rivals))
    chosen, other = sorted(rivals, key=line.find)[:2]
    has_decimal_commas = other == "," and all(
        _NUMBER.fullmatch(cell) for _, row in _rows(lines, chosen) for cell in row if "," in cell
    )
    if not has_decimal_commas:
        notes.warn(
            f"the separator could be {name_of(chosen)} or {name_of(other)}, and "
            f"{name_of(chosen)} was taken; --delimiter names it"
        )
    return chosen


def _looks_like_header(first: list[str], others: list[list[str]]) -> bool:
    """Whether a row is words above numbers, or holds a usual name that no other row does."""
    if any(_NUMBER.fullmatch(cell) for cell in first):
        return False
    for place, name in enumerate(first):
        below = [row[place] for row in others if place < len(row) and row[place] not in MARKERS]
        numeric = below and sum(map(bool, map(_NUMBER.fullmatch, below))) > 0.9 * len(below)
        if (numeric and name and name not in MARKERS) or (
            is_usual_name(name) and name not in below
        ):
            return True
    return False


def _guess_layout(
    opening: Opening, delimiter: str, header: bool | None, numbered: bool, notes: Notes
) -> tuple[Layout, int]:
    """For a file with no header that we recognise. Also returns the header's line, or 0."""
    lines = opening.lines[:_LINES_FOR_LAYOUT]
    rows, width = _rows(lines, delimiter), _usual_width(lines, delimiter)[0]
    number, names = next((number, cells) for number, cells in rows if len(cells) == width)
    if header is None and numbered:
        header = _looks_like_header(names, [cells for at, cells in rows if at > number])
        if header:
            notes.warn(
                f"line {number} was taken for a header: {excerpt(', '.join(names))}; "
                "say which it is with --header or --no-header"
            )
    elif header is None:
        numeric = [any(map(_NUMBER.fullmatch, cells)) for _, cells in rows[:6]]
        edge_list = delimiter == WHITESPACE or opening.comment_count > 0
        header = not numeric[0] and (not edge_list or (len(numeric) > 1 and all(numeric[1:])))
    if header:
        return Layout(delimiter, names, True), number
    return Layout(delimiter, [str(column + 1) for column in range(width)], False), 0


def study(
    opening: Opening,
    is_header: Callable[[list[str]], bool],
    notes: Notes,
    delimiter: str | None = None,
    header: bool | None = None,
    *,
    numbered: bool = False,
) -> Table | None:
    """None is a file with no rows. `numbered` says that columns were asked for by number."""
    start = 0
    if opening.lines and (declared := SEPARATOR_LINE.fullmatch(opening.lines[0][1])):
        delimiter, start = delimiter or declared[1], opening.lines[0][0]
        opening = opening._replace(lines=opening.lines[1:])
    if all(is_comment(line) or not line.strip() for _, line in opening.lines):
        return None
    lines, delimiters = opening.lines[:_LINES_FOR_LAYOUT], [delimiter] if delimiter else _DELIMITERS
    found = header is not False and _find_header(opening.comments, lines, delimiters, is_header)
    layout, header_line = found or _guess_layout(
        opening, _guess_delimiter(lines, delimiters, notes), header, numbered, notes
    )
    for number, line in lines:
        if number < header_line and line.strip(f"{layout.delimiter} ") and line[0] != "#":
            notes.note(f"line {number} is above the header, so not read: {excerpt(line.strip())}")
    start = max(start, header_line) + 1
    rows = [cells for number, cells in _rows(opening.lines, layout.delimiter) if number >= start]
    below = (block.from_line(start) for block in opening.blocks if block.next_line > start)
    return Table(layout, rows, below)
