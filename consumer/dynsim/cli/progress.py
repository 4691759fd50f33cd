"""Shows long work on standard error."""

import contextlib
import logging
import os
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import BinaryIO

log = logging.getLogger(__name__)

_SECONDS_BEFORE_SHOWING = 0.3
_SECONDS_BETWEEN_LINES = 5


@contextlib.contextmanager
def _showing(doing: str, share_done: Callable[[], float] | None) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich import progress as bars  # slow to import, and scripts never need it
    from rich.console import Console

    columns = [bars.SpinnerColumn(), bars.TextColumn(doing), bars.TimeElapsedColumn()]
    if share_done:
        columns += [bars.BarColumn(), bars.TaskProgressColumn()]
    display = bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        auto_refresh=False,
    )
    task = display.add_task(doing, total=1 if share_done else None)
    over = threading.Event()

    def draw() -> None:
        if over.wait(_SECONDS_BEFORE_SHOWING):
            return
        with display:
            while not over.wait(0.1):
                display.update(task, completed=share_done() if share_done else 0, refresh=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield
    finally:
        over.set()
        drawer.join()


def working(doing: str) -> contextlib.AbstractContextManager[None]:
    return _showing(doing, None)


@contextlib.contextmanager
def advancing(doing: str) -> Iterator[Callable[[float], None]]:
    """A bar, and the function that tells it what share of the work is done."""
    latest = deque([0.0], maxlen=1)
    with _showing(doing, lambda: latest[0]):
        yield latest.append


@contextlib.contextmanager
def awaiting(doing: str) -> Iterator[Callable[[float], None]]:
    """As `advancing`. Where no bar can be drawn, a long wait gets a line now and then."""
    due_at = time.monotonic() + _SECONDS_BETWEEN_LINES

    def write_a_line(share: float) -> None:
        nonlocal due_at
        if time.monotonic() > due_at:
            due_at = time.monotonic() + _SECONDS_BETWEEN_LINES
            log.info("%s: %d%% done", doing.lower(), 100 * share)

    with advancing(doing) as move_the_bar:
        yield move_the_bar if sys.stderr.isatty() else write_a_line


def reading(stream: BinaryIO, doing: str) -> contextlib.AbstractContextManager[None]:
    """A bar that follows the position in a file. A pipe has no length, and gets a spinner."""
    if not sys.stderr.isatty() or not stat.S_ISREG((status := os.fstat(stream.fileno())).st_mode):
        return working(doing)
    file, size = stream.fileno(), max(status.st_size, 1)
    return _showing(doing, lambda: os.lseek(file, 0, os.SEEK_CUR) / size)
