"""`dynsim serve`."""

import gc
import logging
import os
import re
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from dynsim.cli import options
from dynsim.cli.help import Command
from dynsim.cli.logs import hide
from dynsim.cli.question_commands import describing_options, indexing_options, load_index
from dynsim.cli.settings import DurationType, comma_separated, setting
from dynsim.core.native import judge_memory_by
from dynsim.errors import InputError, excerpt, import_extra
from dynsim.formats.mapping import FieldMapping
from dynsim.http.backend import FixedIndex
from dynsim.http.settings import ServerSettings
from dynsim.service.runtime.memory import has_room
from dynsim.service.settings import App

log = logging.getLogger(__name__)

_ORIGIN = re.compile(r"\*|https?://[^/\s*]+")


def _read_keys(path: Path) -> tuple[str, ...]:
    try:
        keys = tuple(filter(None, map(str.strip, path.read_text("utf-8-sig").splitlines())))
    except (OSError, ValueError) as error:
        problem = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"cannot read the file that --api-key-file names: {problem}") from None
    if not keys:
        raise InputError("the file that --api-key-file names holds no key")
    for key in keys:
        hide(key)
    return keys


def _origins(given: tuple[str, ...]) -> tuple[str, ...]:
    origins = tuple(each.lower().removesuffix("/") for each in given)
    for origin in origins:
        if not _ORIGIN.fullmatch(origin):
            raise InputError(
                f"--cors-origin takes one such as https://shop.example, not {excerpt(origin)}"
            )
    return origins


def _refuse_flags(names: tuple[str, ...], reason: str) -> None:
    context = click.get_current_context()
    for each in context.command.params:
        if (
            each.name in names
            and context.get_parameter_source(each.name) == ParameterSource.COMMANDLINE
        ):
            raise click.UsageError(f"{each.opts[0]} {reason}.")


def _serve_an_app(
    app: App,
    mapping: FieldMapping,
    settings: ServerSettings,
    listener: socket.socket,
    *,
    allow_writes: bool,
) -> None:
    from dynsim.http.routes import application
    from dynsim.http.server import Server
    from dynsim.service.serving.follower import Follower
    from dynsim.service.serving.sender import EventSender
    from dynsim.service.state.event_form import EventForm

    sender = EventSender(app) if allow_writes else None
    follower = Follower(
        app,
        EventForm(app.topics.events, mapping, items_topic=app.topics.items_topic),
        sender.use if sender else None,
    )
    server = Server(application(follower, sender.send if sender else None, settings))
    gc.freeze()  # so that no request pays for a look at all that was imported
    follower.start(on_failure=server.stop)
    server.run(listener)
    has_stopped = follower.stop()
    if follower.failure:
        raise follower.failure
    log.info("stopped")
    if not has_stopped:
        os._exit(0)  # Python's own exit would destroy clients that its thread is still in


@click.command(cls=Command)
@click.argument("file", required=False)
@setting("--host", "The address to serve on.", default="127.0.0.1")
@setting("--port", "0 takes any free port.", default=8080, type=click.IntRange(0, 65535))
@setting(
    "--api-key-file", "A key on each line. /v1 then needs one.", type=click.Path(path_type=Path)
)
@setting("--no-auth", "Serve beyond loopback with no key.", is_flag=True)
@setting("--allow-writes", "Take events at POST /v1/events.", is_flag=True)
@setting(
    "--cors-origin",
    "A site whose pages may call it. It may be repeated.",
    multiple=True,
    callback=comma_separated,
)
@setting(
    "--max-waiting",
    "Further requests get a 503.",
    default=ServerSettings.max_waiting,
    type=click.IntRange(1),
)
@setting(
    "--wait-timeout",
    "How long a request waits for Kafka.",
    default=f"{ServerSettings.wait_seconds}s",
    type=DurationType("10ms", "15s"),
)
@options.app_options
@options.log_options
@describing_options
@indexing_options
def serve(
    file: str | None,
    host: str,
    port: int,
    api_key_file: Path | None,
    no_auth: bool,
    allow_writes: bool,
    cors_origin: tuple[str, ...],
    max_waiting: int,
    wait_timeout: int,
    app: App,
    start_logs: Callable[[], None],
    **indexing: Any,
) -> None:
    """Answer over HTTP, from a copy of a running app or from FILE.

    It holds all users in memory, and has a page at / to explore them. For more load, start more.
    """
    for module in ("starlette", "uvicorn", "httptools"):
        import_extra(module, "serve")
    from dynsim.http.guards import is_loopback
    from dynsim.http.routes import application
    from dynsim.http.server import Server, listening_on

    keys = _read_keys(api_key_file) if api_key_file else ()
    if not (keys or no_auth or is_loopback(host)):
        raise InputError(
            f"anyone who can reach {excerpt(host)} could read every user's items; "
            "give --api-key-file, or --no-auth if that is meant"
        )
    if file and allow_writes:
        raise click.UsageError("A file is only read, so --allow-writes needs a running app.")
    if file:
        _refuse_flags(
            ("bootstrap_servers", "app_id"), "is for a running app, and cannot go with FILE"
        )
    else:
        _refuse_flags(
            ("items_file", "inputs"), "needs FILE; dynsim send and dynsim describe fill an app"
        )
    settings = ServerSettings(
        keys, no_auth, _origins(cors_origin), max_waiting, wait_timeout / 1000
    )
    judge_memory_by(has_room)
    loaded = load_index(file, **indexing, keep_items=True) if file else None
    start_logs()
    with listening_on(host, port) as listener:
        if loaded:
            loaded.engine.warm_up_if_it_fits()
            gc.freeze()
            Server(application(FixedIndex(loaded.engine, loaded.ask), None, settings)).run(listener)
        else:
            _serve_an_app(app, indexing["mapping"], settings, listener, allow_writes=allow_writes)
