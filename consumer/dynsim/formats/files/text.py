"""From a stream of bytes to blocks of whole lines: byte-order marks, code pages and line ends."""

import codecs
import functools
import io
import re
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple, Self

import numpy as np

from dynsim.errors import InputError, excerpt
from dynsim.formats.files.notes import Notes

MAX_LINE_BYTES = 1 << 24
BLOCK_BYTES = 1 << 20

_CHUNK_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Block(NamedTuple):
    """Lines of valid UTF-8, each of which ends with a newline."""

    first_line: int
    line_count: int
    data: bytes

    @classmethod
    def of(cls, first_line: int, data: bytes) -> Self:
        return cls(first_line, int(np.count_nonzero(np.frombuffer(data, np.uint8) == 10)), data)

    @property
    def next_line(self) -> int:
        return self.first_line + self.line_count

    def lines(self, most: int = -1) -> list[str]:
        return [line.decode() for line in self.data.split(b"\n", most)[:-1]]

    def pieces(self, size: int) -> Iterator[Self]:
        start, number = 0, self.first_line
        while start < len(self.data):
            end = self.data.find(b"\n", start + size) + 1 or len(self.data)
            yield (piece := self.of(number, self.data[start:end]))
            start, number = end, piece.next_line

    def from_line(self, number: int) -> Self:
        skipped = min(max(number - self.first_line, 0), self.line_count)
        rest = self.data.split(b"\n", skipped)[-1]
        return type(self)(self.first_line + skipped, self.line_count - skipped, rest)


def _detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


class Text:
    """Decoded input. Where UTF-8 was only assumed and proves wrong, it reads Windows-1252."""

    def __init__(self, head: bytes, stream: BinaryIO, encoding: str | None, notes: Notes) -> None:
        self._encoding = encoding or _detect_encoding(head)
        self._assumes_utf8 = self._encoding == "utf-8" and not encoding
        self._stream, self._notes = stream, notes
        try:
            self.start = head.decode(self._encoding, "replace").lstrip("\ufeff \t\r\n")
        except LookupError:
            raise InputError(f"--encoding does not know {excerpt(encoding)}") from None
        if self._assumes_utf8 and "\x00" in self.start and "\ufffd" in self.start[:-1]:
            raise InputError("this is not text, Parquet, Arrow or Excel; export the data as CSV")

    def chunks(self) -> Iterator[str]:
        """Pieces that may end anywhere. Line ends of every kind become a newline."""
        errors = "surrogateescape" if self._assumes_utf8 else "strict"
        decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        with_newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
        while data := self._stream.read(_CHUNK_BYTES):
            if chunk := with_newlines.decode(data):
                yield self._mend(chunk)
        yield self._mend(with_newlines.decode(b"", final=True))

    def blocks(self) -> Iterator[Block]:
        pending: list[bytes] = []
        number, size = 1, 0
        for piece in self._pieces():
            end = piece.rfind(b"\n") + 1
            if size + (piece.find(b"\n") if end else len(piece)) > MAX_LINE_BYTES:
                raise InputError(f"line {number} is over {MAX_LINE_BYTES:,} bytes long")
            if end:
                yield (block := self._block(number, b"".join([*pending, memoryview(piece)[:end]])))
                number, pending, size = block.next_line, [], 0
            pending.append(piece[end:])
            size += len(piece) - end
        # DOS ended a file with Ctrl-Z.
        if rest := b"".join(pending).rstrip(b"\x1a"):
            yield self._block(number, rest + b"\n")

    def _pieces(self) -> Iterator[bytes]:
        if not self._assumes_utf8:
            yield from _gathered(chunk.encode() for chunk in self.chunks())
            return
        after_return = False
        for piece in iter(functools.partial(self._stream.read, BLOCK_BYTES), b""):
            piece, after_return = piece.removeprefix(b"\n" * after_return), piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            yield piece

    def _block(self, number: int, data: bytes) -> Block:
        if not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                data = self._mend(data.decode(errors="surrogateescape")).encode()
            if codecs.BOM_UTF8 in data:  # files that were joined have several
                data = re.sub(b"(?m)^(?:%s)+" % codecs.BOM_UTF8, b"", data)
        return Block.of(number, data)

    def _mend(self, text: str) -> str:
        if not _UNDECODED.search(text):
            return text
        self._notes.note("not UTF-8, so read as Windows-1252; --encoding names another code page")
        return _UNDECODED.sub(_from_windows_1252, text)


def _gathered(pieces: Iterator[bytes]) -> Iterator[bytes]:
    gathered = bytearray()
    for piece in pieces:
        gathered += piece
        if len(gathered) >= BLOCK_BYTES:
            yield bytes(gathered)
            gathered.clear()
    yield bytes(gathered)


def _from_windows_1252(found: re.Match[str]) -> str:
    byte = ord(found[0]) - 0xDC00
    # Five bytes mean nothing in Windows-1252. As Latin-1 they at least stay distinct.
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
