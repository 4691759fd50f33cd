"""Ways to damage a state directory."""

import random


def _files(directory, pattern):
    return sorted(path for path in directory.rglob(pattern) if path.is_file())


def truncate_files(directory, pattern="*"):
    for path in _files(directory, pattern):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def corrupt_files(directory, pattern="*"):
    for path in _files(directory, pattern):
        data = bytearray(path.read_bytes())
        start = len(data) // 3
        data[start : start + 64] = random.Random(0).randbytes(len(data[start : start + 64]))
        path.write_bytes(data)
