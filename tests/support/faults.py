"""Ways to damage a state directory, and to search one."""

import contextlib
import random


def _files(directory, pattern):
    return sorted(path for path in directory.rglob(pattern) if path.is_file())


def files_holding(directory, text):
    """Those that hold the bytes, as they are or in hexadecimal."""
    forms, found = (text, text.hex().encode(), text.hex().upper().encode()), []
    for path in _files(directory, "*"):
        with contextlib.suppress(FileNotFoundError):  # a running worker replaces its files
            found += [path] if any(form in path.read_bytes() for form in forms) else []
    return found


def truncate_files(directory, pattern="*"):
    for path in _files(directory, pattern):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def corrupt_files(directory, pattern="*"):
    for path in _files(directory, pattern):
        data = bytearray(path.read_bytes())
        start = len(data) // 3
        data[start : start + 64] = random.Random(0).randbytes(len(data[start : start + 64]))
        path.write_bytes(data)
