"""How much more memory this process could take, under its own limits and its container's."""

import contextlib
from pathlib import Path

# For each limit in /proc/self/limits, the field of /proc/self/status that counts against it.
_PROCESS_LIMITS = {"Max address space": "VmSize:", "Max data size": "VmData:"}
_BYTES_FOR_NEW_THREADS = 64 << 20  # under those limits a stack counts in full, though it is unused
_BYTES_KEPT_FOR_INGEST = 32 << 20


def _number_after(label: str, text: str) -> int:
    return int(text.partition(label)[2].split(maxsplit=1)[0])


def _cgroup_limits(root: Path) -> list[int]:
    """A container sees its own group at the top. A service is in one further down."""
    groups, limits = {"": Path(), "memory": Path()}, []  # of versions 2 and 1
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            groups[controller] = Path(group.lstrip("/"))
    for controller, file in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        for each in (groups[controller], *groups[controller].parents):
            with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
                limits.append(int((root / "sys/fs/cgroup" / controller / each / file).read_text()))
    return limits


def free_bytes(root: Path = Path("/")) -> int:
    """0 only where the system does not say."""
    try:
        status = (root / "proc/self/status").read_text()
        in_use = 1024 * _number_after("VmRSS:", status)
        left = [1024 * _number_after("MemAvailable:", (root / "proc/meminfo").read_text())]
    except (OSError, IndexError):
        return 0
    left += [limit - in_use for limit in _cgroup_limits(root)]
    for name, field in _PROCESS_LIMITS.items():
        with contextlib.suppress(OSError, IndexError, ValueError):  # it mostly says "unlimited"
            limit = _number_after(name, (root / "proc/self/limits").read_text())
            left.append(limit - 1024 * _number_after(field, status) - _BYTES_FOR_NEW_THREADS)
    return max(min(left), 1)


def has_room(size: int) -> bool:
    """Whether a query may take this many more bytes."""
    return not 0 < free_bytes() < size + _BYTES_KEPT_FOR_INGEST
