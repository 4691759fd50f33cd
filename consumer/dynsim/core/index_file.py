"""A saved index: magic, format version, and frames. Each frame has a length and a CRC-32.

The first frame is the header, the next ones hold users' states, and an empty one ends the file. In
format 3, the second frame holds the descriptions of items.
"""

import contextlib
import io
import os
import stat
import struct
import uuid
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.errors import InputError, StateError, excerpt

FORMAT_VERSION = 3  # the newest. An index is saved in the oldest format that can hold it.
_DESCRIBED_FORMAT = 3
MAGIC = b"\x89dynsim\n"
PATHS = (str, bytes, os.PathLike)
_VERSION = struct.Struct("<I")
_FRAME = struct.Struct("<QI")
_PIECE_BYTES = 1 << 23
_AFTER_A_ZEROED_PREFIX = (b"\x00", b"\xdd")  # more zeros, or the first byte of some states


class Header(msgspec.Struct):
    config: SketchConfig
    clock: int
    future_margin_ms: int
    proactive_threshold: float | None


def _write_frame(file: BinaryIO, frame: bytes) -> None:
    file.write(_FRAME.pack(len(frame), zlib.crc32(frame)))
    file.write(frame)


def write_index(
    file: BinaryIO, header: Header, states: Iterable[bytes], described: bytes | None = None
) -> None:
    file.write(MAGIC + _VERSION.pack(_DESCRIBED_FORMAT if described else header.config.format))
    _write_frame(file, msgspec.msgpack.encode(header))
    if described:
        _write_frame(file, described)
    for part in states:
        _write_frame(file, part)
    _write_frame(file, b"")


def binary(file: Any, method: str) -> BinaryIO:
    """Checks what a user gave in place of a path."""
    is_text = isinstance(file, io.TextIOBase) or hasattr(file, "encoding")
    is_able = getattr(file, {"read": "readable", "write": "writable"}[method], lambda: True)
    if is_text or not hasattr(file, method) or not is_able():
        raise InputError(
            f"an index needs a path, or a file that is open to {method} bytes, not {excerpt(file)}"
        )
    return cast(BinaryIO, file)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replaces the file only when the new one is whole and on disk."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}")
    try:
        with draft.open("xb") as file:
            if path.exists():
                draft.chmod(stat.S_IMODE(path.stat().st_mode))
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _read_up_to(file: BinaryIO, length: int) -> bytes:
    """In pieces, so that a damaged length reserves no memory."""
    pieces = []
    while length and (piece := file.read(min(length, _PIECE_BYTES))):
        pieces.append(piece)
        length -= len(piece)
    return b"".join(pieces)


def _is_the_end(file: BinaryIO, *, may_go_on: bool) -> bool:
    """Twelve zeros in place of any frame's prefix look just like the last frame."""
    if (following := file.read(1)) and file.seekable():
        file.seek(-1, os.SEEK_CUR)
    return not following or (may_go_on and following not in _AFTER_A_ZEROED_PREFIX)


def _read_frames(file: BinaryIO, name: str, *, may_go_on: bool) -> Iterator[bytes]:
    while len(prefix := _read_up_to(file, _FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(prefix)
        frame = _read_up_to(file, length)
        if len(frame) != length or zlib.crc32(frame) != checksum:
            break
        if frame:
            yield frame
        elif _is_the_end(file, may_go_on=may_go_on):
            return
        else:
            break
    raise StateError(f"{name} is damaged or cut short; restore it from a copy")


def read_index(
    file: BinaryIO, name: str, *, may_go_on: bool = True
) -> tuple[Header, bytes | None, Iterator[bytes]]:
    """The header, any descriptions, and the states. If `may_go_on`, something else may follow."""
    start = _read_up_to(file, len(MAGIC) + _VERSION.size)
    if len(start) < len(MAGIC) + _VERSION.size or not start.startswith(MAGIC):
        raise StateError(f"{name} is not a saved dynsim index")
    (version,) = _VERSION.unpack_from(start, len(MAGIC))
    if not 1 <= version <= FORMAT_VERSION:
        raise StateError(
            f"{name} has format {version}, and this release reads up to {FORMAT_VERSION}; "
            "if the file is newer, upgrade dynsim"
        )
    frames = _read_frames(file, name, may_go_on=may_go_on)
    try:
        header = msgspec.msgpack.decode(next(frames, b""), type=Header)
    except msgspec.DecodeError as error:
        raise StateError(f"{name} has a damaged header: {error}") from None
    return header, next(frames, b"") if version >= _DESCRIBED_FORMAT else None, frames
