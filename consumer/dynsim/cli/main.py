"""The `dynsim` command, and how each kind of failure ends it."""

import io
import logging
import os
import sys
from typing import NoReturn

import click

from dynsim.cli import client_commands, copy_commands, local_commands, operator_commands
from dynsim.cli.check_command import check
from dynsim.cli.evaluate_command import evaluate_file
from dynsim.cli.logs import set_up_logs
from dynsim.cli.question_commands import file_commands, query
from dynsim.cli.report_command import report
from dynsim.cli.run_command import run
from dynsim.cli.serve_command import serve
from dynsim.errors import DynsimError, InputError

log = logging.getLogger(__name__)

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130

_SECTIONS: dict[str, list[click.Command]] = {
    "Try it": [local_commands.demo, local_commands.broker],
    "Files": [*file_commands, evaluate_file],
    "Kafka": [run, client_commands.send, client_commands.describe, query, client_commands.watch],
    "Files or Kafka": [serve, check, report],
    "Operate": [
        operator_commands.status,
        client_commands.forget,
        copy_commands.export,
        copy_commands.copy,
        operator_commands.accept_gap,
        operator_commands.reset,
    ],
}


class _Commands(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, commands in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(f"{c.name:<13}", c.get_short_help_str(80)) for c in commands])

    def invoke(self, ctx: click.Context) -> None:
        try:
            super().invoke(ctx)
        except BrokenPipeError:
            # The reader has had enough, as `head` does. Python's last flush must not fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(
    cls=_Commands,
    commands=[command for commands in _SECTIONS.values() for command in commands],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="dynsim")
def dynsim() -> None:
    """Find similar users, and recommend items, in a stream where items are added and removed.

    Each setting comes from its flag, else a variable such as DYNSIM_APP_ID, else the TOML file
    that a command's --config names.
    """


def _exit_status(arguments: list[str] | None) -> int:
    try:
        return int(dynsim.main(arguments, "dynsim", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        return INTERRUPTED
    except (DynsimError, OSError, MemoryError) as error:
        log.error("%s", str(error) or "out of memory")
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    except Exception:
        log.exception("this is a bug in dynsim")
        return FAILURE


def main(arguments: list[str] | None = None) -> NoReturn:
    set_up_logs("plain")
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file gets UTF-8 under any locale. A terminal gets what it can show.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    sys.exit(_exit_status(arguments))
