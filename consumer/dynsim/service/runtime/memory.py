"""How much more memory this process could take, in its container or on its host."""

import contextlib
from pathlib import Path

_CGROUP_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")  # of versions 2 and 1


def _kilobytes_in(path: Path, field: str) -> int:
    lines = path.read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


def _cgroup_limits(root: Path) -> list[int]:
    """A container sees its own group at the top. A service is in one further down."""
    top, limits = root / "sys/fs/cgroup", []
    paths = [top / name for name in _CGROUP_LIMITS]
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            if line.startswith("0::/"):
                own = Path(line.removeprefix("0::/"))
                paths += [top / group / _CGROUP_LIMITS[0] for group in (own, *own.parents)]
    for path in paths:
        with contextlib.suppress(OSError, ValueError):  # it is absent, or says "max"
            limits.append(int(path.read_text()))
    return limits


def free_bytes(root: Path = Path("/")) -> int:
    """0 where the system does not say."""
    try:
        on_host = 1024 * _kilobytes_in(root / "proc/meminfo", "MemAvailable:")
        in_use = 1024 * _kilobytes_in(root / "proc/self/status", "VmRSS:")
    except (OSError, StopIteration):
        return 0
    return max(min([on_host, *(limit - in_use for limit in _cgroup_limits(root))]), 0)
