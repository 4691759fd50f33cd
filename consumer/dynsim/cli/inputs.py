"""Opens the files that a command was given, with progress and notes on standard error."""

import contextlib
import functools
import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, cast

import click
import msgspec
from click.core import ParameterSource

from dynsim.cli.answers import counted
from dynsim.cli.progress import reading, working
from dynsim.core.config import SketchConfig
from dynsim.core.index import SimilarityIndex
from dynsim.core.queries import RecommendQuery
from dynsim.core.queries.checking import Q
from dynsim.core.queries.protocol import Query, Result
from dynsim.core.recommend.descriptions import Description
from dynsim.errors import InputError
from dynsim.formats.files import CheckedTimes, FileOptions
from dynsim.formats.files.containers import unpacked
from dynsim.formats.files.folders import Part, parts_of
from dynsim.formats.files.notes import Notes, Reading
from dynsim.formats.files.options import ItemFields
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.values import TimeReader

if TYPE_CHECKING:
    from dynsim.formats.files import EventFile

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


def note_about(path: str, level: int = logging.INFO) -> Callable[[str], None]:
    return functools.partial(log.log, level, "%s: %s", display_name(path))


def check_saved_settings(config: SketchConfig, sketch: dict[str, Any], origin: str) -> None:
    """A setting that is not given gives way to the saved one."""
    asked = SketchConfig.from_options(**sketch)
    source_of = click.get_current_context().get_parameter_source
    for name in sketch:
        field = "expire_after_ms" if name == "expire_after" else name
        wanted, saved = getattr(asked, field), getattr(config, field)
        if wanted != saved and source_of(name) != ParameterSource.DEFAULT:
            raise InputError(
                f"{origin} with another --{name.replace('_', '-')}, which cannot "
                "change; leave the flag out, or read the events again"
            )


class Loaded(NamedTuple):
    """`floats_changed` holds the roles in which a file's 10.0 was read as 10."""

    engine: SimilarityIndex
    floats_changed: set[str]
    undirected: bool

    def ask(self, query: Query[Result], **options: Any) -> Result:
        """In an undirected graph, a user is an item too, and is never offered to themself."""
        asked = self.as_in_the_files(query)
        if not (self.undirected and isinstance(asked, RecommendQuery) and asked.user):
            return self.engine.ask(asked, **options)
        found = self.engine.ask(
            msgspec.structs.replace(asked, exclude=[*(asked.exclude or ()), asked.user])
        )
        unknown = tuple(item for item in found.unknown_items if item != asked.user)
        return cast(Result, replace(found, unknown_items=unknown))

    def as_in_the_files(self, query: Q) -> Q:
        """The ids in the query are read as the files' were."""
        if not self.floats_changed:
            return query
        from dynsim.formats.files.id_text import among_whole_numbers as whole  # it imports Arrow

        ids: dict[str, Any] = {}
        for name in ("user", "users", "item", "items", "exclude", "only"):
            role = "user" if name.startswith("user") else "item"
            if role in self.floats_changed and (given := getattr(query, name, None)):
                ids[name] = whole(given) if name in ("user", "item") else list(map(whole, given))
        return msgspec.structs.replace(query, **ids)


@dataclass(frozen=True)
class Source:
    """Files and folders, read in order."""

    paths: Sequence[str]
    mapping: FieldMapping
    options: FileOptions

    @property
    def can_be_read_twice(self) -> bool:
        return all(part.path != "-" and Path(part.path).is_file() for part in self._parts())

    def read(
        self,
        take: Callable[["EventFile"], object],
        read_time: TimeReader | None,
        doing: str = "Reading",
        *,
        quiet: bool = False,
        on_saved_index: Callable[[BinaryIO, str], TimeReader | None] | None = None,
    ) -> Reading:
        """Gives each file to `take`, and returns what was found in them all.

        `on_saved_index` takes a first file that is one, and says how to read later times.
        """
        from dynsim.formats.files import EventFile  # which imports Arrow

        parts, read_events = self._parts(), False
        shared = Reading(len(parts))
        for number, (path, folder_columns) in enumerate(parts, 1):
            notify = _say_nothing if quiet else note_about(path)
            warn = _say_nothing if quiet else note_about(path, logging.WARNING)
            title = f"{doing} {number} of {len(parts)}" if len(parts) > 1 else doing
            with open_bytes(path) as stream, reading(stream, title), unpacked(stream) as content:
                if content.kind == "index" and on_saved_index and number == 1:
                    read_time = on_saved_index(content.stream, display_name(path))
                    continue
                file = EventFile(
                    content,
                    self.mapping,
                    self.options,
                    read_time,
                    notify,
                    warn=warn,
                    folder_columns=folder_columns,
                    reading=shared,
                )
                shared.files_left, read_events = len(parts) - number + 1, True
                take(file)
        if read_events and not quiet:
            self._sum_up(shared)
        elif not quiet and self._has_flags:
            log.warning("the flags for reading events have no effect on a saved index")
        return shared

    def index(self, sketch: dict[str, Any], future_margin: int, **options: Any) -> Loaded:
        index = SimilarityIndex(**sketch, **options)

        def times() -> TimeReader | None:
            return CheckedTimes(future_margin) if index.config.needs_times else None

        def load(stream: BinaryIO, name: str) -> TimeReader | None:
            nonlocal index
            index = SimilarityIndex.read(stream, name, threads=index.threads, whole=True)
            check_saved_settings(index.config, sketch, "the index was saved")
            return times()

        def apply(file: "EventFile") -> None:
            for batch in file.batches():
                index.apply(batch)

        found = self.read(apply, times(), on_saved_index=load)
        return Loaded(index, found.floats_changed, self.options.undirected)

    @property
    def _has_flags(self) -> bool:
        strict = replace(self.options, skip_bad_rows=False, most_bad_rows=None)
        return (self.mapping, strict) != (FieldMapping(), FileOptions())

    def _parts(self) -> list[Part]:
        if list(self.paths).count("-") > 1:
            raise InputError("standard input can be read only once")
        return [part for path in self.paths for part in parts_of(path)]

    def _sum_up(self, found: Reading) -> None:
        warn = note_about(", ".join(map(display_name, self.paths)), logging.WARNING)
        if found.skipped:
            warn(f"skipped {counted(found.skipped, 'bad row')} in all")
        if not found.event_count:
            warn("found no events")


def read_items_file(
    path: str, fields: ItemFields, options: FileOptions, of_events: str | None = None
) -> list[Description]:
    from dynsim.formats.files.item_file import ItemFile  # which imports Arrow

    notes = Notes(options, note_about(path), note_about(path, logging.WARNING))
    file = ItemFile(fields, options, notes, of_events)
    for part in parts_of(path):
        with open_bytes(part.path) as stream, working("Reading the items"):
            file.read(stream, part.constants)
    if notes.reading.skipped:
        notes.warn(f"skipped {counted(notes.reading.skipped, 'bad row')} in all")
    if not file.found:
        notes.warn("found no items")
    return list(file.found.values())


def _say_nothing(_: str) -> None:
    pass
