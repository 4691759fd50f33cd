"""`dynsim report`."""

import logging
from pathlib import Path
from typing import Any

import click

from dynsim.cli import options
from dynsim.cli.help import Command
from dynsim.cli.inputs import display_name, note_about, open_bytes
from dynsim.cli.progress import working
from dynsim.cli.query_options import pairs_options
from dynsim.cli.question_commands import indexing_options, load_index
from dynsim.cli.settings import setting
from dynsim.core.engine import Engine
from dynsim.core.queries import PairsQuery
from dynsim.errors import InputError, import_extra
from dynsim.formats.files.folders import parts_of
from dynsim.report.findings import gather
from dynsim.service.client import Client

log = logging.getLogger(__name__)


@click.command(cls=Command)
@click.argument("file", required=False)
@setting(
    "--output",
    "The HTML page to write.",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
)
@setting("--labels", "A CSV file of users and labels, which give the colours.", metavar="FILE")
@setting(
    "--top-users",
    "How many users to draw from the best pairs.",
    default=24,
    type=click.IntRange(2, 100),
)
@setting("--random-users", "How many others to draw.", default=10, type=click.IntRange(0, 100))
@pairs_options
@options.client_options
@indexing_options
def report(
    file: str | None,
    output: Path,
    labels: str | None,
    top_users: int,
    random_users: int,
    asked: PairsQuery,
    client: Client,
    **indexing: Any,
) -> None:
    """Draw the most similar users, as one HTML page.

    It reads FILE, or without one asks a running app.
    """
    render = import_extra("dynsim.report.page", "report").render
    if not output.parent.is_dir():
        raise InputError(f"--output: there is no folder {output.parent}")
    paths = [*filter(None, [file]), *indexing.pop("inputs")]
    given = [part.path for path in paths for part in parts_of(path)] + [*filter(None, [labels])]
    if output.resolve() in [Path(path).resolve() for path in given]:
        raise InputError("--output names one of the input files")
    label_of = {}
    if labels:
        from dynsim.formats.files.readers.labels import read_labels  # which imports Arrow

        with open_bytes(labels) as stream:
            label_of = read_labels(stream, note_about(labels))
    engine: Engine
    if not paths:
        title, engine = f"app {client.app_id}", client
    else:
        title = Path(display_name(paths[0])).name
        engine = load_index(paths[0], tuple(paths[1:]), **indexing).engine
    with working("Drawing"):
        findings = gather(engine, asked, top_users, random_users)
        output.write_text(render(title, findings, label_of), "utf-8")
    if labels and not label_of.keys() & set(findings.users):
        log.warning("%s has a label for none of the users that are drawn", labels)
    log.info("wrote %s", output)
