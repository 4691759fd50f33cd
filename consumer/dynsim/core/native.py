"""Loads the C binding. Other modules call it through `lib`, with the helpers that are here."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import msgspec
import numpy as np

from dynsim._native import ffi, lib
from dynsim.errors import InputError, StateError

__all__ = ["ffi", "lib"]

Bytes = bytes | bytearray | memoryview
Array = np.ndarray[Any, np.dtype[Any]]

MATCH = np.dtype([("a", "u4"), ("b", "u4"), ("score", "f8"), ("level", "u4"), ("together", "u4")])

_MOST_SCRATCH_BYTES = 1 << 16
_COPIES_OF_AN_OUTPUT = 6  # as Python's objects, or on its way to Kafka
_decode_names = msgspec.msgpack.Decoder(list[str]).decode


def check(status: int) -> None:
    """Raises the error that a status stands for."""
    if status == lib.DS_OK:
        return
    if status == lib.DS_NO_MEMORY:
        raise MemoryError("the sketch library ran out of memory")
    if status == lib.DS_CORRUPT:
        raise StateError("a stored sketch or batch is damaged")
    if status == lib.DS_NEWER_FORMAT:
        raise StateError("the state has a newer format than this release reads; upgrade dynsim")
    raise ValueError(f"the sketch library refused an argument (status {status})")


def judge_memory_by(has_room: Callable[[int], bool]) -> None:
    """Says, for the whole process, whether so many more bytes fit."""
    ffi.def_extern("python_has_room", error=True)(has_room)


judge_memory_by(lambda _: True)


@contextlib.contextmanager
def guarding_memory() -> Iterator[None]:
    """Within it, this thread gets a `MemoryError` in place of bytes that do not fit."""
    lib.ds_set_memory_guard(lib.python_has_room)
    try:
        yield
    finally:
        lib.ds_set_memory_guard(ffi.NULL)


def claim_memory(size: int) -> None:
    """Asks the thread's guard, if it has one, for what Python is about to take."""
    if not lib.ds_claim_memory(size):
        raise MemoryError(f"there is no room for {size:,} more bytes")


def pointer(data: Bytes | Array | None, element: str = "uint8_t") -> Any:
    """Lends `data` to C for as long as the result is held."""
    return ffi.NULL if data is None else ffi.from_buffer(f"{element}[]", data)


class Output:
    """A buffer that C appends to."""

    def __init__(self) -> None:
        self.handle = ffi.gc(ffi.new("ds_buffer *"), lib.ds_buffer_free)

    def take(self) -> bytes:
        """Copies the contents out, and empties the buffer."""
        if (size := self.handle.size) > _MOST_SCRATCH_BYTES:
            claim_memory(_COPIES_OF_AN_OUTPUT * size)
        data: bytes = ffi.buffer(self.handle.data, size)[:]
        self.handle.size = 0
        return data

    def take_matches(self) -> Array:
        return np.frombuffer(self.take(), MATCH)

    def take_names(self) -> list[str]:
        return _decode_names(self.take())


class Scratch(Output):
    """For results that are mostly so small that a new `Output` would cost more than they do."""

    def fresh(self) -> Any:
        """The handle, with nothing left from a call that was cut short."""
        self.handle.size = 0
        return self.handle

    def take(self) -> bytes:
        if len(data := super().take()) > _MOST_SCRATCH_BYTES:
            lib.ds_buffer_free(self.handle)
        return data


def simd_path() -> str:
    return str(ffi.string(lib.ds_simd_path()).decode())


def choose_simd_path(path: str) -> None:
    if lib.ds_simd_choose(path.encode()) != lib.DS_OK:
        raise InputError(
            f"the vector path {path!r} cannot run here; "
            "DYNSIM_SIMD takes portable, or avx2 or avx512 where the processor has it"
        )


if os.environ.get("DYNSIM_SIMD"):
    choose_simd_path(os.environ["DYNSIM_SIMD"])
