"""Reads the elements of a JSON array, or values that span lines, without holding the whole file."""

import json
import re
from collections.abc import Iterator
from typing import Any

from dynsim.errors import InputError
from dynsim.formats.decoding import MAX_NESTING
from dynsim.formats.files.text import MAX_LINE_BYTES

SPACE = re.compile(r"(?:[\s\ufeff]+|(?:#|//).*\n)*")  # comment lines too
_LONGEST_TOKEN = 32  # an error this near the end of the text may only mean that more is to come


class _Scanner:
    def __init__(self, chunks: Iterator[str]) -> None:
        self._chunks, self._text, self._at = chunks, "", 0
        self._decode = json.JSONDecoder().raw_decode
        self.line = 1

    def _read_more(self) -> bool:
        rest = self._text[self._at :]
        if len(rest) > MAX_LINE_BYTES:
            raise self.error(f"one value is over {MAX_LINE_BYTES:,} characters long")
        more = "".join(next(self._chunks, "") for _ in range(1 + (len(rest) >> 16)))
        self._text, self._at = rest + more, 0
        return bool(more)

    def _move_to(self, place: int) -> None:
        self.line += self._text.count("\n", self._at, place)
        self._at = place

    def peek(self) -> str:
        """The next character that is not a space, or nothing at the end."""
        while True:
            space = SPACE.match(self._text, self._at)
            self._move_to(space.end() if space else self._at)
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def skip(self, character: str) -> bool:
        found = self.peek() == character
        self._at += found
        return found

    def value(self) -> tuple[int, Any, int]:
        self.peek()
        while True:
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                line = self.line + self._text.count("\n", self._at, error.pos)
                cut = len(self._text) - error.pos < _LONGEST_TOKEN or "Unterminated" in error.msg
                if cut and self._read_more():
                    continue
                raise InputError(f"line {line}: not valid JSON: {error.msg}") from None
            except RecursionError:
                raise self.error(f"nested more than {MAX_NESTING} levels deep") from None
            except ValueError:
                raise self.error("a number has too many digits") from None
            line, length = self.line, end - self._at
            self._move_to(end)
            return line, value, length

    def error(self, problem: str) -> InputError:
        return InputError(f"line {self.line}: {problem}")


def read_values(chunks: Iterator[str]) -> Iterator[tuple[int, Any, int]]:
    """Yields each value's first line, itself, and its length. An array yields its elements."""
    scanner = _Scanner(chunks)
    while scanner.peek():
        if not scanner.skip("["):
            yield scanner.value()
            continue
        while not scanner.skip("]"):
            yield scanner.value()
            if not scanner.skip(",") and scanner.peek() != "]":
                raise scanner.error("not valid JSON: the array needs a comma or a closing bracket")
