"""Describes the cffi module `dynsim._native`. Paths are relative to the project's root."""

import re
from pathlib import Path

from cffi import FFI

header = Path("native/include/dynsim.h")
not_for_cffi = re.compile(r"^#(?!define DS_).*$", re.MULTILINE)

builder = FFI()
builder.cdef(not_for_cffi.sub("", header.read_text()))
builder.cdef('extern "Python" bool python_has_room(size_t size);')
builder.set_source(
    "dynsim._native",
    '#include "dynsim.h"',
    sources=sorted(map(str, Path("native/src").glob("*/*.c"))),
    depends=sorted(map(str, Path("native").rglob("*.h"))),
    include_dirs=[str(header.parent), "native/src"],
    define_macros=[("NDEBUG", None)],  # only the test builds assert
    libraries=["m", "pthread"],
    extra_compile_args=[
        "-std=c11",
        "-O3",
        "-fvisibility=hidden",
        "-ffp-contract=off",  # so that every processor draws the line at the same pairs
        "-fno-math-errno",  # so that a square root in a hot loop is no call
    ],
)
