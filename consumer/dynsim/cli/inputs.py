"""Opens the file that a command was given, with progress and notes on standard error."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from dynsim.cli.answers import counted
from dynsim.cli.progress import reading
from dynsim.core.events import EventBatch
from dynsim.core.index import SimilarityIndex
from dynsim.errors import InputError
from dynsim.formats.files import CheckedTimes, EventFile, FileOptions
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.records import TimeReader

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_bytes(path: str) -> Iterator[BinaryIO]:
    """Opens a file, or standard input for `-`. Errors in reading it get its name."""
    try:
        with contextlib.ExitStack() as stack:
            try:
                stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            except OSError as error:
                hint = "; give one file" * isinstance(error, IsADirectoryError)
                raise InputError(f"{error.strerror}{hint}") from None
            yield stream
    except InputError as error:
        raise InputError(f"{display_name(path)}: {error}") from None


def display_name(path: str) -> str:
    return "standard input" if path == "-" else path


def note_about(path: str) -> Callable[[str], None]:
    return functools.partial(log.info, "%s: %s", display_name(path))


@dataclass(frozen=True)
class Source:
    path: str
    mapping: FieldMapping
    options: FileOptions

    @property
    def can_be_read_twice(self) -> bool:
        return self.path != "-" and Path(self.path).is_file()

    @contextlib.contextmanager
    def open(
        self, read_time: TimeReader | None, doing: str = "Reading", *, quiet: bool = False
    ) -> Iterator[EventFile]:
        notify = (lambda _: None) if quiet else note_about(self.path)
        with open_bytes(self.path) as stream, reading(stream, doing):
            file = EventFile(stream, self.mapping, self.options, read_time, notify)
            yield file
        if file.skipped:
            notify(f"skipped {counted(file.skipped, 'bad row')} in all")

    def index(self, sketch: dict[str, Any], future_margin: int, **options: Any) -> SimilarityIndex:
        index = SimilarityIndex(**sketch, **options)
        with self.open(CheckedTimes(future_margin) if index.config.needs_times else None) as file:
            for events in file.batches():
                index.apply(EventBatch.of(events))
        return index
