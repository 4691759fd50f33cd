"""Shows long work on standard error, if that is a terminal."""

import contextlib
import os
import stat
import sys
import threading
from collections.abc import Iterator
from typing import BinaryIO

_SECONDS_BEFORE_SHOWING = 0.3


@contextlib.contextmanager
def _showing(doing: str, file: int | None) -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    from rich import progress as bars  # slow to import, and scripts never need it
    from rich.console import Console

    columns = [bars.SpinnerColumn(), bars.TextColumn(doing), bars.TimeElapsedColumn()]
    if file is not None:
        columns += [bars.BarColumn(), bars.TaskProgressColumn()]
    display = bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        auto_refresh=False,
    )
    task = display.add_task(doing, total=None if file is None else os.fstat(file).st_size)
    over = threading.Event()

    def draw() -> None:
        if over.wait(_SECONDS_BEFORE_SHOWING):
            return
        with display:
            while not over.wait(0.1):
                position = 0 if file is None else os.lseek(file, 0, os.SEEK_CUR)
                display.update(task, completed=position, refresh=True)

    drawer = threading.Thread(target=draw, daemon=True)
    drawer.start()
    try:
        yield
    finally:
        over.set()
        drawer.join()


def working(doing: str) -> contextlib.AbstractContextManager[None]:
    return _showing(doing, None)


def reading(stream: BinaryIO, doing: str) -> contextlib.AbstractContextManager[None]:
    """A bar that follows the position in a file. A pipe has no length, and gets a spinner."""
    has_length = sys.stderr.isatty() and stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    return _showing(doing, stream.fileno() if has_length else None)
