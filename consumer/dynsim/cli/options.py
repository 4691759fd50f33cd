"""The options that several commands share, and what each group of them becomes."""

import functools
import re
import sys
from pathlib import Path
from typing import Any, get_args
from urllib.parse import unquote, urlsplit

import click

from dynsim.cli.answers import Output
from dynsim.cli.logs import hide, set_up_logs
from dynsim.cli.settings import (
    DurationType,
    bundle,
    client_properties,
    comma_separated,
    name_value_pairs,
    named_function,
    setting,
)
from dynsim.core.config import DEFAULT_SAMPLE_SIZE
from dynsim.core.input.times import DEFAULT_FUTURE_MARGIN
from dynsim.errors import InputError, import_extra
from dynsim.formats.files.options import FileOptions, ItemFields, RowLayout
from dynsim.formats.mapping import EventFormat, FieldMapping
from dynsim.formats.messages import SchemaDecoder
from dynsim.formats.output import OutputFormat
from dynsim.formats.output_files import check_destination
from dynsim.kafka.connection import Connection
from dynsim.service.client import DEFAULT_TIMEOUT_SECONDS, Client
from dynsim.service.settings import App
from dynsim.service.topics import Topics

_LIST: dict[str, Any] = {"multiple": True, "callback": comma_separated}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}


def _app(
    bootstrap_servers: str,
    app_id: str,
    events_topic: tuple[str, ...],
    kafka: dict[str, str],
    oauth_callback: str | None,
    create_topics: bool | None,
    replication_factor: int | None,
    **names: str | None,
) -> App:
    others = (
        names["queries_topic"],
        names["pairs_topic"],
        names["dead_letters_topic"],
        names["items_topic"],
    )
    callback = named_function("--oauth-callback", oauth_callback) if oauth_callback else None
    return App(
        Connection(bootstrap_servers, client_properties("kafka", kafka), callback),
        Topics.of(app_id, events_topic, *others),
        create_topics=create_topics is not False,
        replication_factor=replication_factor,
        create_near_names=create_topics is True,
    )


_APP_OPTIONS = (
    setting(
        "--bootstrap-servers", "Kafka's address.", default="127.0.0.1:9092", metavar="HOST:PORT"
    ),
    setting("--app-id", "Names the app's topics and groups.", default="dynsim"),
    click.option(
        "-X",
        "kafka",
        multiple=True,
        callback=name_value_pairs,
        metavar="NAME=VALUE",
        help="A librdkafka property. sasl.password.file=PATH reads that secret from a file.",
    ),
    setting("--oauth-callback", "A function that gives OAuth tokens.", metavar="MODULE:FUNCTION"),
    setting("--events-topic", "Repeat it for several.  [default: APP.events]", **_LIST),
    setting("--items-topic", "Where descriptions come from, or '' for none.  [default: APP.items]"),
    setting("--queries-topic", "Where queries come from.  [default: APP.queries]"),
    setting("--pairs-topic", "Where answers go.  [default: APP.pairs]"),
    setting("--dead-letters-topic", "Where bad messages go.  [default: APP.dead-letters]"),
    setting(
        "--create-topics/--no-create-topics",
        "Whether to make missing topics.  [default: yes, unless a name looks misspelt]",
        default=None,
    ),
    setting(
        "--replication-factor",
        "For new topics.  [default: 3, or as many as there are brokers]",
        type=click.IntRange(1, 99),
    ),
)
app_options = bundle("app", _app, *_APP_OPTIONS)

_FIELD_OPTIONS = (
    setting("--user-field", "The user's field: a name, a dotted path or a column number from 1."),
    setting("--item-field", "The item's field."),
    setting("--op-field", "The op's field, or '' for none."),
    setting("--sign-field", "A number here adds if above 0, and removes if below. 0 is passed by."),
    setting("--time-field", "The time's field, or '' for none."),
    setting("--add-values", "More op values that mean add, with commas between.", **_LIST),
    setting("--remove-values", "More op values that mean remove.", **_LIST),
    setting("--ignore-values", "Op values of events to pass by.", **_LIST),
    setting(
        "--event-format",
        "The shape of a record.",
        default="plain",
        type=click.Choice(get_args(EventFormat)),
    ),
    setting(
        "--full-old-rows",
        "Debezium's old rows are whole, so a 0 or a null in one is no stand-in.",
        is_flag=True,
    ),
)
_KEY_OPTIONS = (
    setting("--user-from-key", "Take the user from the record's key.", is_flag=True),
    setting("--key-separator", "Keys are a user and an item, with this between them."),
    setting("--null-is-remove", "A null value removes the item that its key names.", is_flag=True),
)
field_options = bundle("mapping", FieldMapping, *_FIELD_OPTIONS)
field_and_key_options = bundle("mapping", FieldMapping, *_FIELD_OPTIONS, *_KEY_OPTIONS)


def _file_options(delimiter: str | None, **others: Any) -> FileOptions:
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter, delimiter)
        if not re.fullmatch(r'[^"\r\n\ud800-\udfff]+', delimiter):
            raise InputError("--delimiter takes tab, space, or characters other than a quote")
    return FileOptions(delimiter=delimiter, **others)


input_option = click.option(
    "--input",
    "inputs",
    multiple=True,
    metavar="PATH",
    help="One more file or folder, read after the first. It may be repeated.",
)
file_options = bundle(
    "file_options",
    _file_options,
    setting(
        "--layout",
        "A line is an event, a user and all of their items, or one user's basket.",
        default="events",
        type=click.Choice(get_args(RowLayout)),
    ),
    setting("--undirected", "Each row also counts with its user and item swapped.", is_flag=True),
    setting("--raw-ids", "Keep ids as typed: 10.0 is not 10, and NULL is an id.", is_flag=True),
    setting("--sheet", "The sheet of a workbook.  [default: the first with events]"),
    setting("--delimiter", "Such as ; or :: or tab or space.  [default: detected]"),
    setting(
        "--header/--no-header",
        "Whether a row names the columns.  [default: detected]",
        default=None,
    ),
    setting("--encoding", "Such as cp1251.  [default: detected]"),
    setting("--skip-bad-rows", "Report bad rows and go on, instead of stopping.", is_flag=True),
)

sketch_options = bundle(
    "sketch",
    dict,
    setting(
        "--sample-size", "Profiles up to this size are compared whole.", default=DEFAULT_SAMPLE_SIZE
    ),
    setting(
        "--level-capacity",
        "Profiles up to twice this size ignore repeated events; 0 is no limit.  "
        "[default: 2 x sample size]",
        type=int,
    ),
    setting("--seed", "Seeds the hash of ids.", default=0),
    setting("--min-count", "An item enters a profile after this many adds.", type=int),
    setting(
        "--expire-after",
        "An item leaves when no add has come for this long, such as 180d (s, m, h, d or w).",
        metavar="DURATION",
    ),
)
future_margin_option = setting(
    "--future-margin",
    "With --expire-after, a time this far ahead is a bad event.",
    default=DEFAULT_FUTURE_MARGIN,
    type=DurationType("0s"),
)
proactive_option = setting(
    "--proactive-threshold", "Keep band tables current for this Jaccard threshold.", type=float
)
threads_option = setting("--threads", "For joins.  [default: the cores, up to 8]", type=int)


def _output(output_format: OutputFormat | None, output_path: Path | None) -> Output:
    if output_path:
        check_destination(output_path)
    is_for_people = sys.stdout.isatty() and not output_path
    return Output(output_format or ("table" if is_for_people else "csv"), output_path)


output_option = bundle(
    "output",
    _output,
    setting(
        "--output-format",
        "How rows are printed.  [default: table on a terminal, else csv]",
        type=click.Choice(get_args(OutputFormat)),
    ),
    click.option(
        "--output",
        "output_path",
        type=click.Path(path_type=Path),
        metavar="PATH",
        help="Write the rows to this .csv, .jsonl or .parquet file.",
    ),
)
item_field_options = bundle(
    "item_fields",
    ItemFields,
    setting("--item-id-field", "The items file's field of ids.  [default: detected]"),
    setting(
        "--tags-field", "Its field of tags. It may be repeated.  [default: detected]", multiple=True
    ),
    setting("--tag-separator", "What parts the tags in one cell.  [default: | or ; or ,]"),
    setting("--title-field", "Its field of titles.  [default: title or name]"),
    setting("--hidden-field", "Its field that is true for a hidden item.  [default: hidden]"),
)
items_file_option = setting(
    "--items-file", "A table of the items' tags and titles.", metavar="PATH"
)
client_options = bundle(
    "client",
    lambda timeout, **where: Client(_app(**where), timeout / 1000),
    setting(
        "--timeout",
        "How long to wait for the answer.",
        default=f"{DEFAULT_TIMEOUT_SECONDS // 60}m",
        type=DurationType(),
    ),
    *_APP_OPTIONS,
)


def _schemas(schema_registry_url: str | None) -> SchemaDecoder | None:
    if not schema_registry_url:
        return None
    for address in schema_registry_url.split(","):
        password = urlsplit(address).password or ""
        hide(password)
        hide(unquote(password))
    registry = import_extra("dynsim.kafka.registry", "avro").Registry
    decoder: SchemaDecoder = registry(schema_registry_url, client_properties("registry", {}))
    return decoder


registry_options = bundle(
    "schemas",
    _schemas,
    setting("--schema-registry-url", "For Avro, JSON Schema and Protobuf.", metavar="URL"),
)
log_options = bundle(
    "start_logs",
    lambda log_format, log_level: functools.partial(set_up_logs, log_format, log_level),
    setting(
        "--log-format", "How logs are written.", default="text", type=click.Choice(["text", "json"])
    ),
    setting(
        "--log-level",
        "The least level that is logged.",
        default="info",
        type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    ),
)
