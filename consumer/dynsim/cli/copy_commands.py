"""The commands that move an app's state: to a file, and to a new app."""

import io
import logging
import shlex
from pathlib import Path
from typing import Any, Literal

import click
import msgspec

from dynsim.cli import options
from dynsim.cli.answers import counted
from dynsim.cli.help import Command
from dynsim.cli.inputs import check_saved_settings, display_name, open_bytes
from dynsim.cli.progress import awaiting, reading, working
from dynsim.cli.settings import config_option, setting
from dynsim.core.config import SketchConfig
from dynsim.core.input.times import format_duration
from dynsim.errors import InputError
from dynsim.formats.files.containers import unpacked
from dynsim.formats.output_files import check_replaceable
from dynsim.service.client import Client
from dynsim.service.copying.from_app import AppCopy
from dynsim.service.copying.from_index import IndexCopy
from dynsim.service.settings import App
from dynsim.service.topics import DEFAULT_SHARDS, MAX_SHARDS, Topics

log = logging.getLogger(__name__)


@click.command(cls=Command)
@click.argument("path", type=click.Path(path_type=Path))
@options.client_options
@config_option
def export(path: Path, client: Client) -> None:
    """Save a running app as an index.

    It has every event that Kafka had before this command, and the descriptions. The commands for
    files, dynsim serve and dynsim copy all open it. It needs the memory for all users.
    """
    check_replaceable(path)
    with working("Exporting"):
        (index := client.export()).save(path)
    log.info("saved %s in %s", counted(len(index), "user"), path)


def _settings_for(
    stored: SketchConfig, sketch: dict[str, Any], keep_items: bool | None
) -> SketchConfig:
    check_saved_settings(stored, sketch, "the state was built")
    if keep_items and not stored.keep_items:
        raise InputError(
            "--keep-items needs the items' names, which this state never kept; "
            "they can only come from reading the events again"
        )
    return (
        msgspec.structs.replace(stored, items_flag=msgspec.UNSET) if keep_items is False else stored
    )


def _flags_for_workers(app: App, config: SketchConfig) -> str:
    usual = SketchConfig(sample_size=config.sample_size, level_capacity=2 * config.sample_size)
    topics, plain = app.topics, Topics.of(app.topics.app_id)
    flags = {
        f"--app-id {topics.app_id} --events-topic {','.join(topics.events)}": True,
        f"--queries-topic {topics.queries}": topics.queries != plain.queries,
        f"--pairs-topic {topics.pairs}": topics.pairs != plain.pairs,
        f"--dead-letters-topic {topics.dead_letters}": topics.dead_letters != plain.dead_letters,
        f"--items-topic {shlex.quote(topics.items)}": topics.items != plain.items,
        f"--sample-size {config.sample_size}": config.sample_size != SketchConfig().sample_size,
        f"--level-capacity {config.level_capacity}": config.level_capacity != usual.level_capacity,
        f"--seed {config.seed}": config.seed,
        f"--min-count {config.min_count}": config.min_count,
        f"--expire-after {format_duration(config.expire_after_ms)}": config.needs_times,
        "--keep-items": config.keep_items,
    }
    return " ".join(flag for flag, is_needed in flags.items() if is_needed)


@click.command(cls=Command)
@click.option("--from-app", metavar="APP", help="A running app, on the same event topics.")
@click.option("--from-index", metavar="PATH", help="A saved index.")
@click.option(
    "--start-from",
    type=click.Choice(["earliest", "latest"]),
    help="With an index: read all events in the topics, or only new ones.  [default: earliest]",
)
@click.option(
    "--forgotten-from",
    metavar="APP",
    help="With an index: leave out the users whom this app still has an erasure for.",
)
@setting(
    "--shards",
    f"The most workers that can share the users.  [default: the app's, or {DEFAULT_SHARDS}]",
    type=click.IntRange(1, MAX_SHARDS),
)
@setting(
    "--keep-items/--no-keep-items",
    "Whether the items' names go along.  [default: as before]",
    default=None,
)
@options.sketch_options
@options.app_options
@config_option
def copy(
    from_app: str | None,
    from_index: str | None,
    start_from: Literal["earliest", "latest"] | None,
    forgotten_from: str | None,
    shards: int | None,
    keep_items: bool | None,
    sketch: dict[str, Any],
    app: App,
) -> None:
    """Start a new app from another, or from a saved index.

    --app-id names the new app, which may have any number of shards. From an app, it goes on in the
    event topics from just where that state stood. If it is cut short, run it again.
    """
    if from_app and not (from_index or start_from or forgotten_from):
        source = AppCopy(from_app, app)
        config = _settings_for(source.config, sketch, keep_items)
        with awaiting("Copying") as report:
            users = source.run(config, shards or source.shards, report)
        log.info(
            "from now on, send each forget and description to both apps, "
            "and repeat any of the last few seconds"
        )
    elif from_index and not from_app:
        with (
            open_bytes(from_index) as stream,
            reading(stream, "Copying"),
            unpacked(stream) as content,
        ):
            saved = IndexCopy(
                content.stream if content.kind == "index" else io.BytesIO(),
                display_name(from_index),
                app,
            )
            config = _settings_for(saved.config, sketch, keep_items)
            users = saved.run(
                config, shards or DEFAULT_SHARDS, start_from or "earliest", forgotten_from
            )
    else:
        raise click.UsageError("Give either --from-app, or --from-index with its two options.")
    log.info(
        "copied %s. Start its workers with %s, and any flags for the events' fields",
        counted(users, "user"),
        _flags_for_workers(app, config),
    )
