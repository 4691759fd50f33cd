"""Child processes that do not outlive their parent."""

import ctypes
import signal
import socket
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

_PR_SET_PDEATHSIG = 1


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def spawn(
    command: Sequence[str], log: Path, environment: Mapping[str, str] | None = None
) -> subprocess.Popen[bytes]:
    """Appends the child's output to `log`. Ctrl-C reaches the parent alone, which then stops it."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    with log.open("ab") as output:
        return subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            start_new_session=True,
            preexec_fn=(lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))) if prctl else None,
        )


def stop(process: subprocess.Popen[bytes], retry_seconds: float = 30) -> None:
    process.terminate()
    try:
        process.wait(retry_seconds)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
