import pytest

from dynsim.service.runtime.memory import free_bytes

GIGABYTE = 1 << 30
HOST = {
    "proc/meminfo": "MemTotal: 33554432 kB\nMemAvailable: 16777216 kB\n",
    "proc/self/status": "Name:\tpython\nVmRSS:\t 1048576 kB\n",
}


@pytest.mark.parametrize(
    ("files", "gigabytes"),
    [
        ({}, 0),
        (HOST, 16),
        (HOST | {"sys/fs/cgroup/memory.max": "max\n"}, 16),
        (HOST | {"sys/fs/cgroup/memory.max": f"{3 * GIGABYTE}\n"}, 2),
        (HOST | {"sys/fs/cgroup/memory/memory.limit_in_bytes": f"{4 * GIGABYTE}\n"}, 3),
        (
            HOST
            | {"proc/self/cgroup": "0::/shop.slice/dynsim.service\n"}
            | {"sys/fs/cgroup/shop.slice/memory.max": f"{5 * GIGABYTE}\n"},
            4,
        ),
    ],
)
def test_free_memory_is_the_least_that_any_limit_leaves(tmp_path, files, gigabytes):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_bytes(tmp_path) == gigabytes * GIGABYTE
