"""Undoes compression, and tells the kind of a file from its first bytes."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import Any, BinaryIO, Literal, NamedTuple

from dynsim.core.index_file import MAGIC as INDEX_MAGIC
from dynsim.errors import InputError
from dynsim.formats.field_names import list_names
from dynsim.formats.files.folders import is_hidden
from dynsim.formats.files.refusals import refuse_other_binary_kinds

Kind = Literal["text", "parquet", "arrow", "excel", "index"]

_HEAD_BYTES = 1 << 16
_MOST_LAYERS = 4
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")


class Content(NamedTuple):
    """`stream` gives all of the bytes, `head` included. It can seek if its kind needs to."""

    kind: Kind
    head: bytes
    stream: BinaryIO


def _by_arrow(codec: str) -> Callable[[BinaryIO], Any]:
    def opener(stream: BinaryIO) -> Any:
        import pyarrow as pa

        return pa.CompressedInputStream(_Replay(b"", stream), codec)

    return opener


_CODECS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", _by_arrow("zstd")),
    "lz4": (rb"\x04\x22\x4d\x18", _by_arrow("lz4")),
}


@contextlib.contextmanager
def _blaming(codec: str, *more_damage: type[Exception]) -> Iterator[None]:
    damage: tuple[type[Exception], ...] = (*_DAMAGE, *more_damage)
    try:
        yield
    except InputError:
        raise
    except damage as error:
        raise InputError(f"the {codec} data is damaged or cut short: {error}") from None


class _Replay(io.RawIOBase):
    """A stream with its first bytes put back, since a pipe cannot seek."""

    def __init__(self, head: bytes, rest: BinaryIO, codec: str = "") -> None:
        self._head, self._rest, self._codec = io.BytesIO(head), rest, codec

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _blaming(self._codec) if self._codec else contextlib.nullcontext():
            data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def _peek(stream: BinaryIO) -> tuple[bytes, BinaryIO]:
    from_start = stream.seekable() and stream.tell() == 0
    head = stream.read(_HEAD_BYTES)
    if not from_start:
        return head, io.BufferedReader(_Replay(head, stream), _HEAD_BYTES)
    stream.seek(0)
    return head, stream


def _seekable(stream: BinaryIO, stack: contextlib.ExitStack) -> BinaryIO:
    """For the formats whose table of contents is at the end."""
    if stream.seekable():
        return stream
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, spool)
    spool.seek(0)
    return spool


def _only_member(archive: zipfile.ZipFile) -> Any:
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise InputError("this spreadsheet is not an .xlsx workbook; save it as one, or as CSV")
    if names and all(name.endswith(".npy") for name in names):
        raise InputError("this holds NumPy arrays; load them, and use SimilarityIndex.from_matrix")
    files = [name for name in names if not name.endswith("/")]
    if len(files) > 1:
        files = [name for name in files if not any(map(is_hidden, PurePosixPath(name).parts))]
    if len(files) != 1:
        raise InputError(
            f"this zip archive holds {list_names(files) or 'no file'}; "
            "unpack it, and give the file of events or a folder of them"
        )
    try:
        return archive.open(files[0])
    except RuntimeError:
        raise InputError(
            "this zip archive is encrypted, or packed in a rare way; unpack it first"
        ) from None


def _refuse_strict_workbook(archive: zipfile.ZipFile) -> None:
    """openpyxl finds no sheet in one."""
    with contextlib.suppress(RuntimeError), archive.open("xl/workbook.xml") as workbook:
        if b"purl.oclc.org/ooxml/spreadsheetml" in workbook.read(_HEAD_BYTES):
            raise InputError(
                "this workbook was saved as a Strict Open XML Spreadsheet, which is not read; "
                "save it as an ordinary Excel Workbook (.xlsx), or as CSV"
            )


def _kind_of(head: bytes) -> Kind:
    if head.startswith(b"PAR1") and b"\x00" in head:
        return "parquet"
    if head.startswith((b"ARROW1\x00", b"\xff\xff\xff\xff")):
        return "arrow"
    if head.startswith(INDEX_MAGIC):
        return "index"
    refuse_other_binary_kinds(head)
    return "text"


def _unpack(stream: BinaryIO, stack: contextlib.ExitStack) -> Content:
    for _ in range(_MOST_LAYERS):
        head, stream = _peek(stream)
        if head.startswith(_ZIP_STARTS):
            codec, stream = "zip", _seekable(stream, stack)
            with _blaming("zip archive's or spreadsheet's", ValueError, NotImplementedError):
                archive = zipfile.ZipFile(stream)
                if "xl/workbook.xml" in archive.namelist():
                    _refuse_strict_workbook(archive)
                    return Content("excel", head, stream)
                inner = _only_member(archive)
        elif codec := next((n for n, (start, _) in _CODECS.items() if re.match(start, head)), ""):
            inner = _CODECS[codec][1](stream)
        else:
            kind = _kind_of(head)
            must_seek = kind in ("parquet", "arrow")
            return Content(kind, head, _seekable(stream, stack) if must_seek else stream)
        stream = io.BufferedReader(_Replay(b"", inner, codec), _HEAD_BYTES)
    raise InputError("this is compressed several times over; unpack it first")


@contextlib.contextmanager
def unpacked(stream: BinaryIO) -> Iterator[Content]:
    with contextlib.ExitStack() as stack:
        yield _unpack(stream, stack)
