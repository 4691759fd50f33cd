"""From a stream of bytes to text: compression, byte-order marks and code pages."""

import codecs
import gzip
import io
import re
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

from dynsim.errors import InputError, excerpt

MAX_LINE_CHARACTERS = 1 << 24

_HEAD_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"```": "Markdown; delete the lines of backticks around the data",
    b"\x89dynsim": "a saved index; open it with SimilarityIndex.load",
}


class _Replay(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _peek(stream: Any, *, can_seek: bool) -> tuple[bytes, Any]:
    head = stream.read(_HEAD_BYTES)
    if not can_seek:
        return head, io.BufferedReader(_Replay(head, stream), _HEAD_BYTES)
    stream.seek(-len(head), io.SEEK_CUR)
    return head, stream


def unpack(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    """Undoes gzip, if it was used. Returns the first bytes, and a stream of all of them."""
    head, whole = _peek(stream, can_seek=stream.seekable())
    if head.startswith(b"\x1f\x8b"):
        head, whole = _peek(gzip.GzipFile(fileobj=whole), can_seek=False)
    for start, kind in _OTHER_KINDS.items():
        if head.startswith(start):
            raise InputError(f"this is {kind}")
    return head, whole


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

    def __init__(
        self, head: bytes, stream: BinaryIO, encoding: str | None, notify: Callable[[str], None]
    ) -> None:
        chosen = encoding or _detect_encoding(head)
        errors = "surrogateescape" if chosen == "utf-8" and not encoding else "strict"
        try:
            self._stream = io.TextIOWrapper(stream, chosen, errors)
        except LookupError:
            raise InputError(f"--encoding does not know {excerpt(encoding)}") from None
        self.start = head.decode(chosen, "replace").lstrip("\ufeff \t\r\n")
        self._notify = notify
        self._warned = False

    def chunks(self) -> Iterator[str]:
        while chunk := self._stream.read(_HEAD_BYTES):
            yield self._mend(chunk)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yields each line with its number. Line ends of every kind become a newline."""
        number = 0
        while line := self._stream.readline(MAX_LINE_CHARACTERS):
            number += 1
            if len(line) == MAX_LINE_CHARACTERS:
                raise InputError(f"line {number} is over {MAX_LINE_CHARACTERS:,} characters long")
            if not line.isascii():
                line = self._mend(line).lstrip("\ufeff")  # files that were joined have several
            yield number, line

    def _mend(self, text: str) -> str:
        if not _UNDECODED.search(text):
            return text
        if not self._warned:
            self._warned = True
            self._notify("not UTF-8, so read as Windows-1252; --encoding names another code page")
        return _UNDECODED.sub(_from_windows_1252, text)


def _from_windows_1252(found: re.Match[str]) -> str:
    byte = ord(found[0]) - 0xDC00
    # Five bytes mean nothing in Windows-1252. As Latin-1 they at least stay distinct.
    return bytes([byte]).decode("cp1252", "ignore") or chr(byte)
