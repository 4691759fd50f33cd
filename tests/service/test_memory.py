import numpy as np
import pytest

from dynsim import SimilarityIndex
from dynsim.service.runtime import memory
from dynsim.service.runtime.containment import contained
from dynsim.service.runtime.memory import free_bytes

GIGABYTE, STACKS = 1 << 30, 64 << 20
HOST = {
    "proc/meminfo": "MemTotal: 33554432 kB\nMemAvailable: 16777216 kB\n",
    "proc/self/status": "Name:\tpython\nVmSize:\t 4194304 kB\nVmRSS:\t 1048576 kB\n",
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
        (
            HOST
            | {"proc/self/cgroup": "4:memory:/shop/worker\n0::/\n"}
            | {"sys/fs/cgroup/memory/shop/memory.limit_in_bytes": f"{6 * GIGABYTE}\n"},
            5,
        ),
        (HOST | {"proc/self/limits": f"Max address space  {7 * GIGABYTE + STACKS}  0  bytes\n"}, 3),
        (HOST | {"proc/self/limits": "Max address space  unlimited  unlimited  bytes\n"}, 16),
    ],
)
def test_free_memory_is_the_least_that_any_limit_leaves(tmp_path, files, gigabytes):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_bytes(tmp_path) == gigabytes * GIGABYTE


def test_a_query_is_refused_memory_and_the_library_is_not(monkeypatch):
    index, failures = SimilarityIndex(), []
    index.update(np.arange(2_000_000) // 500, np.arange(2_000_000) % 9000)
    monkeypatch.setattr(memory, "free_bytes", lambda: 40 << 20)
    with contained(lambda *why: failures.append(why), "the test", "buy more"):
        index.neighbors(0)
    assert failures == [("the test ran out of memory; buy more", "service")]
    assert len(index.neighbors(0)) == 10
