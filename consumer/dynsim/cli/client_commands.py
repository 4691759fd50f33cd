"""The commands that change a running app: its events, its live lists and its erasures."""

import collections
import logging
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from dynsim.cli import options
from dynsim.cli.answers import counted, note_unknown
from dynsim.cli.help import Command
from dynsim.cli.inputs import Source, read_items_file
from dynsim.cli.progress import working
from dynsim.cli.query_options import watch_options
from dynsim.cli.settings import config_option, setting
from dynsim.core.queries import ForgetQuery, WatchQuery, make_query
from dynsim.errors import InputError, excerpt
from dynsim.formats.files.options import FileOptions, ItemFields, time_as_given
from dynsim.formats.mapping import FieldMapping
from dynsim.service.client import Client
from dynsim.service.settings import App

if TYPE_CHECKING:
    from dynsim.formats.files import EventFile

log = logging.getLogger(__name__)


def _warn_of_shared_mapping() -> None:
    source_of = click.get_current_context().get_parameter_source
    shared = (ParameterSource.ENVIRONMENT, ParameterSource.DEFAULT_MAP)
    names = ("user_field", "item_field", "op_field", "sign_field", "time_field", "event_format")
    if any(source_of(name) in shared for name in names):
        log.warning(
            "the field mapping applies to the file. Events go out as user, item, op and ts, "
            "which workers with this same mapping will not read; "
            "use a plain Kafka producer for those"
        )


@click.command(cls=Command)
@click.argument("file")
@options.field_options
@options.input_option
@options.file_options
@options.app_options
@config_option
def send(
    file: str, inputs: tuple[str, ...], mapping: FieldMapping, file_options: FileOptions, app: App
) -> None:
    """Publish a file's events, keyed by user.

    FILE is any that `dynsim pairs` reads, but for a saved index. It is checked before any of it
    is sent, unless it is a pipe.
    """
    _warn_of_shared_mapping()
    source, sent = Source([file, *inputs], mapping, file_options), 0
    if source.can_be_read_twice:
        source.read(
            lambda file: collections.deque(file.columns(), 0), time_as_given, "Checking", quiet=True
        )
    client = Client(app)

    def publish(file: "EventFile") -> None:
        nonlocal sent
        for columns in file.columns():
            client.send(columns.events())
            sent += len(columns.lines)

    try:
        source.read(publish, time_as_given, "Sending")
    except InputError as error:
        client.flush()
        raise InputError(f"{error}; only the first {counted(sent, 'event')} went out") from None
    client.flush()
    log.info("sent %s to %s", counted(sent, "event"), app.topics.events[0])
    client.warn_if_no_worker()


@click.command(cls=Command)
@click.argument("file")
@options.item_field_options
@setting("--item-field", "The events' field of items, which FILE may share.")
@options.file_options
@options.app_options
@config_option
def describe(
    file: str, item_fields: ItemFields, item_field: str | None, file_options: FileOptions, app: App
) -> None:
    """Publish the tags and titles in a table of items.

    FILE is CSV, JSON, Parquet, Arrow or Excel, and is checked before any of it is sent. Each row
    replaces all that was known about its item, and other items stay as they are.
    """
    rows = read_items_file(file, item_fields, file_options, item_field)
    with Client(app) as client:
        client.describe_all(rows)
    log.info("sent %s to %s", counted(len(rows), "description"), app.topics.items)
    client.warn_if_no_worker()


@click.command(cls=Command)
@watch_options
@click.option("--stop", is_flag=True, help="Stop the lists, and empty their topic.")
@options.client_options
@config_option
def watch(fields: dict[str, Any], stop: bool, client: Client) -> None:
    """Keep everyone's nearest neighbors live in APP.neighbors.

    It returns once the topic holds every list, and the workers then keep them current. They
    replace any lists that the app had.
    """
    source_of = click.get_current_context().get_parameter_source
    if stop and ParameterSource.COMMANDLINE in map(source_of, fields):
        raise click.UsageError("--stop takes none of the options for the lists.")
    if stop:
        with working("Emptying the lists"):
            client.unwatch()
        log.info("the live lists are stopped")
        return
    asked = make_query(WatchQuery, fields)
    with working("Publishing the lists"):
        users = client.ask(asked).users
    log.info("the lists of %s are live in %s.neighbors", counted(users, "user"), client.app_id)


@click.command(cls=Command)
@click.argument("user")
@options.client_options
@config_option
def forget(user: str, client: Client) -> None:
    """Erase a user after all earlier events, and wait until it is done.

    Events that are sent after that count again. If this command times out, the forget stays queued
    and will still run.
    """
    asked = make_query(ForgetQuery, {"user": user})
    try:
        with working("Erasing"):
            outcome = client.ask(asked)
    except KeyboardInterrupt:
        log.warning("a forget that was sent stays queued, and will still run")
        raise
    note_unknown(outcome.unknown_users)
    log.info(
        "%s is erased, and no answer will show them. With the default settings, copies leave the "
        "workers' disks within a day, and dynsim's own topics within 8 days. The event, query and "
        "answer topics keep theirs until their retention ends; see docs/operations.md",
        excerpt(user),
    )
