"""Splits CSV, TSV and edge lists into rows, and works out their delimiter and header."""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from dynsim.errors import InputError

Line = tuple[int, str]

WHITESPACE = " "
_DELIMITERS = ("\t", ",", ";", "|", WHITESPACE)
_LINES_TO_STUDY = 200
_MOST_TITLE_LINES = 20
_MOST_LINES_IN_A_ROW = 200
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


class Layout(NamedTuple):
    """Without a header, the columns are named "1", "2" and so on."""

    delimiter: str
    names: list[str]
    has_header: bool


def _split_quoted(text: str, delimiter: str, *, strict: bool) -> list[str]:
    if delimiter == WHITESPACE:
        text = text.strip().replace("\t", " ")
    return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True, strict=strict), [])


def _read_quoted(
    line: str, more: Iterator[Line], delimiter: str
) -> tuple[list[str] | None, list[Line]]:
    """Returns the cells; or None, and the later lines that it took, if a quote is never closed."""
    taken: list[Line] = []
    while True:
        try:
            return _split_quoted(line, delimiter, strict=True), []
        except csv.Error as error:
            if "end of data" not in str(error):
                if taken or "limit" in str(error):
                    return None, taken
                # Text follows a closing quote: a stray space, or a name like "Weird Al" Yankovic.
                tidy = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
                return _split_loosely(tidy, delimiter), []
        following = next(more, None) if len(taken) < _MOST_LINES_IN_A_ROW else None
        if following is None:
            return None, taken
        taken.append(following)
        line += following[1]


def _split_loosely(line: str, delimiter: str) -> list[str]:
    try:
        return _split_quoted(line, delimiter, strict=True)
    except csv.Error:
        return line.split(None if delimiter == WHITESPACE else delimiter)


def split_rows(lines: Iterable[Line], delimiter: str) -> Iterator[tuple[int, list[str] | None]]:
    """Yields each row's first line number, and its cells. None is a row with an unclosed quote."""
    separator = None if delimiter == WHITESPACE else delimiter
    rest = iter(lines)
    put_back: deque[Line] = deque()

    def next_line() -> Line | None:
        return put_back.popleft() if put_back else next(rest, None)

    while entry := (put_back.popleft() if put_back else next(rest, None)):
        number, line = entry
        if '"' not in line or (line.startswith("#") and line.count('"') % 2):
            yield number, line.split(separator)
            continue
        cells, taken = _read_quoted(line, iter(next_line, None), delimiter)
        put_back.extendleft(reversed(taken))
        yield number, cells


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%"))


def _cells(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in _split_loosely(line, delimiter)]
    return cells if any(cells) else []


def _usual_width(lines: Sequence[Line], delimiter: str) -> tuple[int, float]:
    """The most common number of cells, and the share of rows that have it."""
    rows = (_cells(line, delimiter) for _, line in lines if not _is_comment(line))
    widths = Counter(len(row) for row in rows if row)
    width, count = max(widths.items(), key=lambda entry: entry[::-1], default=(0, 0))
    return width, count / max(widths.total(), 1)


def _find_header(
    lines: Sequence[Line], delimiters: Sequence[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, str] | None:
    for delimiter in delimiters:
        for place, (_, line) in enumerate(lines[:_MOST_TITLE_LINES]):
            names = _cells(line, delimiter)
            if len(names) < 2 or not is_header(names):
                continue
            # A title or a comment may happen to hold the words "user" and "item".
            wordy = delimiter == WHITESPACE or _is_comment(line)
            if not wordy or _usual_width(lines[place + 1 :], delimiter)[0] in (0, len(names)):
                return place, delimiter
    return None


def _guess_layout(
    lines: Sequence[Line], delimiters: Sequence[str], header: bool | None
) -> tuple[Layout, int]:
    """For a file with no header that we recognise. Also returns where its rows start."""
    shapes = {delimiter: _usual_width(lines, delimiter) for delimiter in delimiters}
    usable = [delimiter for delimiter in delimiters if shapes[delimiter][0] >= 2]
    if not usable:
        raise InputError("found no rows of two or more columns; --delimiter names the separator")
    delimiter = max(usable, key=lambda each: round(shapes[each][1], 1))
    rows = [
        (place, _cells(line, delimiter))
        for place, (_, line) in enumerate(lines)
        if not _is_comment(line)
    ]
    (start, first), *others = [(place, cells) for place, cells in rows if cells]
    width = shapes[delimiter][0]
    if header is None:
        numeric = [any(map(_NUMBER.fullmatch, cells)) for _, cells in [(start, first), *others[:5]]]
        edge_list = delimiter == WHITESPACE or _is_comment(lines[0][1])
        header = not numeric[0] and (not edge_list or (len(numeric) > 1 and all(numeric[1:])))
    if header:
        start, first = next((place, cells) for place, cells in rows if len(cells) == width)
        return Layout(delimiter, first, True), start + 1
    return Layout(delimiter, [str(column + 1) for column in range(width)], False), 0


def study(
    lines: Iterator[Line],
    is_header: Callable[[list[str]], bool],
    delimiter: str | None,
    header: bool | None,
    header_if_unsure: bool | None = None,
) -> tuple[Layout | None, list[Line], Iterator[Line]]:
    """Returns the layout (None for an empty file), the lines above the header, and those below."""
    first = list(itertools.islice((line for line in lines if line[1].strip()), 1))
    first += itertools.islice(lines, _LINES_TO_STUDY)
    while first and all(_is_comment(line) or not line.strip() for _, line in first[-10:]):
        if not (more := list(itertools.islice(lines, _LINES_TO_STUDY))):
            break
        first += more
    if first and (declared := re.fullmatch(r'"?sep=(.)"?\n', first[0][1], re.IGNORECASE)):
        delimiter, first = delimiter or declared[1], first[1:]
    if all(_is_comment(line) or not line.strip() for _, line in first):
        return None, [], lines
    delimiters = [delimiter] if delimiter else _DELIMITERS
    if header is not False and (found := _find_header(first, delimiters, is_header)):
        layout, start = Layout(found[1], _cells(first[found[0]][1], found[1]), True), found[0] + 1
    else:
        layout, start = _guess_layout(
            first, delimiters, header_if_unsure if header is None else header
        )
    return layout, first[: max(start - 1, 0)], itertools.chain(first[start:], lines)
