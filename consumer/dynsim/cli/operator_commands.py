"""The commands that show an app's state, and mend it."""

import logging
import sys
from collections.abc import Sequence
from typing import Literal

import click
import msgspec

from dynsim.cli import options
from dynsim.cli.help import Command
from dynsim.cli.settings import config_option
from dynsim.errors import InputError
from dynsim.formats.output import printable, write_rows
from dynsim.service.admin import repair
from dynsim.service.admin.reset import losses_of_a_reset, reset_app
from dynsim.service.admin.status import SECONDS_FOR_A_CHECK, AppStatus, app_status, check_it_answers
from dynsim.service.settings import App

log = logging.getLogger(__name__)

yes_option = click.option("--yes", is_flag=True, help="Do not ask first.")


def _shown(cell: object) -> object:
    if isinstance(cell, list):
        return ",".join(map(str, cell))
    return "" if cell is None else cell


def _print_section(title: str, rows: Sequence[msgspec.Struct]) -> None:
    click.echo(f"\n{title}" + ": none" * (not rows))
    if rows:
        cells = ([_shown(cell) for cell in msgspec.structs.astuple(row)] for row in rows)
        write_rows(sys.stdout, "table", rows[0].__struct_fields__, cells)


@click.command(cls=Command)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@click.option(
    "--check",
    is_flag=True,
    help=f"Also ask a query, and exit with 1 unless it is answered within {SECONDS_FOR_A_CHECK} s.",
)
@options.app_options
@config_option
def status(as_json: bool, check: bool, app: App) -> None:
    """Show workers, shards, lag, running queries and live lists."""
    found = app_status(app)
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(found)))
    else:
        _print_status(found)
    for warning in found.warnings:
        log.warning("%s", warning)
    if check:
        check_it_answers(app, found)


def _print_status(found: AppStatus) -> None:
    click.echo(f"App {found.app_id}" + (f", at format {found.format}" if found.format else ""))
    _print_section("Workers", found.workers)
    _print_section("Shards", found.shards)
    _print_section("Event topics", found.sources)
    if found.lag_seconds is not None:
        click.echo(f"\nLag: {found.lag_seconds:,} seconds")
    _print_section("Running queries", found.queries)
    if found.lists:
        _print_section("Live lists", [found.lists])
    if found.held:
        _print_section("Held by an open transaction", found.held)
    if found.away:
        click.echo("\nAway")
        click.echo("\n".join(map(printable, found.away)))


def _confirm(question: str, yes: bool) -> None:
    if not yes and not sys.stdin.isatty():
        raise InputError(f"{question} Pass --yes to confirm")
    if not yes:
        click.confirm(question, abort=True, err=True)


@click.command("accept-gap", cls=Command)
@yes_option
@options.app_options
@config_option
def accept_gap(yes: bool, app: App) -> None:
    """Go on without records that were deleted before they were read.

    Profiles will lack the adds, and keep the items of the removes, that were in the gap.
    """
    plan = repair.plan_gaps(app)
    if not plan.losses:
        log.info("there is no gap")
        return
    for loss in plan.losses:
        log.info("lost from %s", loss)
    _confirm("Go on without these records?", yes)
    repair.accept_gaps(app, plan)
    log.info("accepted; start or restart the workers")


@click.command(cls=Command)
@click.option(
    "--start-from",
    type=click.Choice(["earliest", "latest"]),
    default="earliest",
    show_default=True,
    help="Read the event topics again, or only what comes from now on.",
)
@click.option(
    "--forgotten-from",
    metavar="APP",
    help="Also keep out the users whom this app, on the same event topics, has forgotten.",
)
@yes_option
@options.app_options
@config_option
def reset(
    start_from: Literal["earliest", "latest"], forgotten_from: str | None, yes: bool, app: App
) -> None:
    """Delete an app's sketches and internal topics.

    Its event, query, pair and dead-letter topics stay, and forgotten users stay gone. Live lists
    stop, and their topic is emptied. Stop the workers first.
    """
    losses = losses_of_a_reset(app) if start_from == "earliest" else []
    for loss in losses:
        log.warning("%s", loss)
    despite = ", though some of its events cannot be read again" * bool(losses)
    _confirm(f"Delete all the state of app {app.topics.app_id}{despite}?", yes)
    reset_app(app, start_from, forgotten_from)
    log.info("reset; the next worker starts from the %s events", start_from)
