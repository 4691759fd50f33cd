"""The commands that run Kafka on this machine."""

import contextlib
import logging
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import click

from dynsim.cli.help import Command
from dynsim.cli.settings import config_option, name_value_pairs, setting
from dynsim.core.engine import Engine
from dynsim.core.index import SimilarityIndex
from dynsim.errors import DynsimError, import_extra
from dynsim.local.broker import Broker
from dynsim.local.demo import tell_story
from dynsim.local.demo_cluster import local_cluster
from dynsim.local.demo_http import Caller, serving
from dynsim.local.jars import missing_tools

log = logging.getLogger(__name__)


@click.command(cls=Command)
@setting(
    "--port", "On 127.0.0.1; 0 takes any free one.", default=9092, type=click.IntRange(0, 65535)
)
@setting(
    "--data-dir",
    "Where Kafka keeps its topics.",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
)
@click.option(
    "--set",
    "overrides",
    multiple=True,
    callback=name_value_pairs,
    metavar="NAME=VALUE",
    help="A server property.",
)
@config_option
def broker(port: int, data_dir: Path, overrides: dict[str, str]) -> None:
    """Run a single-node Apache Kafka, for development and tests.

    It needs Java 17 or later, and Maven the first time.
    """
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with Broker(data_dir, port, overrides) as running:
            log.info("Kafka is ready at %s; Ctrl-C stops it", running.address)
            assert running.process is not None
            running.process.wait()
            raise running.failure()
    except KeyboardInterrupt:
        log.info("Kafka has stopped")


def _can_serve(*, must: bool) -> bool:
    try:
        import_extra("dynsim.http.server", "serve")
    except DynsimError:
        if must:
            raise
        click.echo("Without the serve extra, the demo makes no HTTP calls.")
        return False
    return True


@contextlib.contextmanager
def _in_process(*, serves: bool) -> Iterator[tuple[Engine, Caller | None]]:
    click.echo("Running on the in-process engine, with no Kafka.")
    index = SimilarityIndex(keep_items=True)
    with serving(index) if serves else contextlib.nullcontext() as caller:
        yield index, caller


@click.command(cls=Command)
@click.option("--in-process", is_flag=True, help="Use the library alone, with no Kafka.")
@click.option("--serve", is_flag=True, help="Then leave the page open to play with.")
def demo(in_process: bool, serve: bool) -> None:
    """See removals change similar users, and a recommendation over HTTP."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that it still cleans up
    serves = _can_serve(must=serve)
    if not in_process and (problem := missing_tools()):
        log.warning("%s", problem)
        in_process = True
    stage = _in_process(serves=serves) if in_process else local_cluster(click.echo, serves=serves)
    with stage as (engine, caller):
        user = tell_story(engine, caller, click.echo)
        if serve and caller:
            with contextlib.suppress(KeyboardInterrupt):
                click.echo(f"\nOpen {caller.url}/#user={user} to play. Ctrl-C stops it.")
                signal.pause()
