"""`dynsim check`."""

import dataclasses
import itertools
import logging
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import BinaryIO

import click

from dynsim.cli import options
from dynsim.cli.answers import Output, counted
from dynsim.cli.help import Command
from dynsim.cli.inputs import Source
from dynsim.cli.settings import config_option, setting
from dynsim.core.events import OP_NAMES, Event
from dynsim.core.index import SimilarityIndex
from dynsim.errors import InputError, excerpt
from dynsim.formats.files import CheckedTimes, FileOptions
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder, SchemaDecoder
from dynsim.kafka.records import offset_of, partition_of
from dynsim.service.admin.preview import first_messages
from dynsim.service.settings import App

log = logging.getLogger(__name__)

_COLUMNS = dict.fromkeys(["user", "item", "op", "time"], str)


def _cells(event: Event) -> tuple[str, str, str, str]:
    time = "" if event.time is None else datetime.fromtimestamp(event.time / 1000, UTC).isoformat()
    return event.user, event.item or "", OP_NAMES[event.op], time


def _describe(stream: BinaryIO, name: str) -> None:
    users = counted(len(SimilarityIndex.read(stream, name, whole=True)), "user")
    log.info("%s is a saved index of %s, which holds no events to show", name, users)


def _check_file(source: Source, count: int, margin: int | None, output: Output) -> int:
    lenient = dataclasses.replace(source.options, skip_bad_rows=True, most_bad_rows=count)
    read_time = None if margin is None else CheckedTimes(margin)
    events: list[Event] = []
    found = dataclasses.replace(source, options=lenient).read(
        lambda file: events.extend(itertools.islice(file.events(), count - len(events))),
        read_time,
        on_saved_index=_describe,
    )
    output.write(_COLUMNS, map(_cells, events))
    return found.skipped


def _check_topics(app: App, decoder: MessageDecoder, count: int, output: Output) -> int:
    rows: list[tuple[str, ...]] = []
    bad = 0
    for message in first_messages(app, count):
        where = f"{partition_of(message)}@{offset_of(message)}"
        try:
            read: Iterable[tuple[str, ...]] = [_cells(e) for e in decoder.events(message)[:count]]
        except InputError as error:
            log.warning("%s holds %s: %s", where, excerpt(message.value()), error)
            read, bad = [("", "", "dead letter", "")], bad + 1
        rows += [(where, *cells) for cells in read or [("", "", "ignored", "")]]
    output.write({"record": str} | _COLUMNS, rows)
    if not rows:
        log.info("there are no records in %s", ", ".join(app.topics.events))
    return bad


@click.command(cls=Command)
@click.argument("file", required=False)
@click.option(
    "--count", default=10, show_default=True, type=click.IntRange(1), help="How many to read."
)
@options.output_option
@options.field_and_key_options
@options.input_option
@options.file_options
@setting(
    "--expire-after", "Set it, or --time-field, to see how times are read.", metavar="DURATION"
)
@options.future_margin_option
@options.registry_options
@options.app_options
@config_option
def check(
    file: str | None,
    inputs: tuple[str, ...],
    count: int,
    output: Output,
    mapping: FieldMapping,
    file_options: FileOptions,
    expire_after: str | None,
    future_margin: int,
    schemas: SchemaDecoder | None,
    app: App,
) -> None:
    """Show how the first records would be read.

    It reads FILE and any --input, or without one the event topics, and changes nothing.
    """
    margin = future_margin if expire_after or mapping.time_field else None
    if not (paths := [*filter(None, [file]), *inputs]):
        bad = _check_topics(app, MessageDecoder(mapping, margin, schemas), count, output)
    else:
        bad = _check_file(Source(paths, mapping, file_options), count, margin, output)
    if bad:
        raise InputError(f"{counted(bad, 'record')} could not be read")
