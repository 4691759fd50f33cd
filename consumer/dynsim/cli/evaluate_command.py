"""`dynsim evaluate`."""

import logging
import sys
from typing import TYPE_CHECKING, Any, get_args, get_type_hints

import click
import numpy as np

from dynsim.cli import options
from dynsim.cli.answers import Output
from dynsim.cli.help import Command
from dynsim.cli.inputs import Source
from dynsim.cli.progress import awaiting
from dynsim.cli.query_options import RANKING_OPTIONS
from dynsim.cli.settings import bundle, config_option, setting
from dynsim.core.evaluation import Evaluation, EvaluationRow, evaluate
from dynsim.core.evaluation.judging import FIGURES
from dynsim.core.evaluation.splits import SplitName
from dynsim.core.events import ADD, CLEAR, OP_NAMES
from dynsim.core.input.times import MAX_TIME, parse_time
from dynsim.errors import InputError
from dynsim.formats.files import FileOptions
from dynsim.formats.mapping import FieldMapping

if TYPE_CHECKING:
    from dynsim.formats.files import EventFile

log = logging.getLogger(__name__)

_NO_TIME = -1


def _time_if_any(value: object) -> int:
    return _NO_TIME if value is None else parse_time(value, MAX_TIME)


def _columns(source: Source, *, with_times: bool) -> tuple[Any, ...]:
    """Users, items, ops and times, of which the last is None if no event has one."""
    users: list[str] = []
    items: list[str] = []
    ops, times = [np.empty(0, np.int8)], [np.empty(0, np.int64)]

    def take(file: "EventFile") -> None:
        for part in file.columns():
            for ids, column in ((users, part.users), (items, part.items)):
                ids += map(sys.intern, map(str, column.to_pylist()))
            count = len(part.lines)
            ops.append(np.full(count, ADD, np.int8) if part.ops is None else part.ops)
            stamps = [None] * count if part.times is None else part.times.tolist()
            times.append(np.array([_NO_TIME if t is None else t for t in stamps], np.int64))

    source.read(take, _time_if_any if with_times else None)
    each_op, each_time = np.concatenate(ops), np.concatenate(times)
    words = [OP_NAMES[op] for op in each_op.tolist()] if CLEAR in each_op else each_op
    if (is_missing := each_time == _NO_TIME).all():
        return users, items, words, None
    if missing := np.count_nonzero(is_missing & (each_op != CLEAR)):
        raise InputError(
            f"{missing:,} of the {len(users):,} events have no time, so they cannot be put in "
            "order; give each one, or pass --split random"
        )
    # A clear with no time follows all before it, as does each of a table's changes.
    in_order = is_missing | (source.mapping.event_format != "plain")
    each_time = np.where(in_order, np.maximum.accumulate(each_time).clip(0), each_time)
    return users, items, words, each_time.astype("datetime64[ms]")


def _print(found: Evaluation, output: Output) -> None:
    """A terminal gets each figure and its interval in one cell."""
    if output.style != "table" or output.path:
        output.write(get_type_hints(EvaluationRow), found)
        return

    def cell(row: EvaluationRow, figure: str) -> str:
        middle, low, high = (getattr(row, figure + end) for end in ("", "_low", "_high"))
        return f"{middle:.3f} ({low:.3f}-{high:.3f})"

    rows = ([*row[:3], *(cell(row, figure) for figure in FIGURES)] for row in found)
    output.write(dict.fromkeys([*EvaluationRow._fields[:3], *FIGURES]), rows)


@click.command("evaluate", cls=Command)
@click.argument("file")
@setting(
    "--split",
    "What is held out.  [default: time, or random for a file with no times]",
    type=click.Choice(get_args(SplitName)),
)
@click.option("--test", metavar="PATH", help="The rows to foretell, in place of a split.")
@setting("--max-users", "Judge only so many users, to save time.", type=click.IntRange(1))
@bundle("ranking", dict, *RANKING_OPTIONS)
@options.output_option
@options.field_options
@options.input_option
@options.file_options
@options.sketch_options
@options.threads_option
@config_option
def evaluate_file(
    file: str,
    inputs: tuple[str, ...],
    mapping: FieldMapping,
    file_options: FileOptions,
    split: SplitName | None,
    test: str | None,
    ranking: dict[str, Any],
    sketch: dict[str, Any],
    output: Output,
    **others: Any,
) -> None:
    """Measure how well the recommendations foretell a part of a file.

    It sets both models beside the most popular items. "time" holds out the latest fifth of the
    events, "last" each user's newest add, and "random" a fifth of each user's items. "replay" asks
    before each add of the latest fifth, and then applies it.
    """
    if split and test:
        raise click.UsageError("Give either --split or --test.")
    if file_options.undirected:
        raise click.UsageError(
            "--undirected cannot be evaluated: the reverse of a held-out edge would give it away."
        )
    with_times = bool(sketch["expire_after"]) or not (test or split == "random")
    columns = _columns(Source([file, *inputs], mapping, file_options), with_times=with_times)
    held_out = _columns(Source([test], mapping, file_options), with_times=False) if test else None
    if not (split or test):
        split = "random" if columns[-1] is None else "time"
        log.info("the split is %s; --split changes that", split)
    with awaiting("Evaluating") as report:
        options = ranking | sketch | others
        found = evaluate(*columns, split=split, test=held_out, progress=report, **options)
    _print(found, output)
