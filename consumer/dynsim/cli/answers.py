"""Prints an answer: its rows on standard output or to a file, and its summary on standard error."""

import logging
import operator
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from dynsim.core.pairs import Pairs
from dynsim.core.queries import Query, RecommendQuery
from dynsim.core.recommend.recommendations import Offer, Recommendations
from dynsim.errors import excerpt
from dynsim.formats.answer_rows import kinds_of, rows_of_answer
from dynsim.formats.field_names import list_names
from dynsim.formats.output import OutputFormat, write_rows
from dynsim.formats.output_files import Kinds, write_file

log = logging.getLogger(__name__)


class Output(NamedTuple):
    """With a path, its ending gives the style."""

    style: OutputFormat
    path: Path | None = None

    def write(self, kinds: Kinds, rows: Iterable[Sequence[Any]]) -> None:
        if self.path:
            write_file(self.path, kinds, rows)
        else:
            write_rows(sys.stdout, self.style, list(kinds), rows)


def note_unknown(users: Iterable[str]) -> None:
    for user in users:
        log.warning("the user %s is unknown, or holds no items", excerpt(user))


def _note_unknown_items(items: Sequence[str]) -> None:
    if items:
        log.warning("nobody holds the item%s %s", "s" * (len(items) > 1), list_names(items))


def print_answer(asked: Query[Any], found: Any, output: Output) -> None:
    kinds, rows, outcome = rows_of_answer(asked, found)
    output.write(kinds, rows)
    note_unknown(outcome.unknown_users)
    _note_unknown_items(outcome.unknown_items)
    if isinstance(found, Pairs):
        log.info("%s among %s", counted(len(found), "pair"), counted(found.users, "user"))
        if found.truncated:
            log.warning("truncated: there are more pairs; raise --max-pairs or --threshold")
    elif isinstance(found, Recommendations) and not found and not found.unknown_users:
        log.info("found no neighbour, or no item that is not held and passes the filters")


def print_everyones(
    asked: RecommendQuery,
    found: Iterable[tuple[str, Recommendations]],
    output: Output,
    *,
    has_titles: bool,
) -> None:
    """It holds no more than a few users' rows at a time."""
    is_left_out = {
        "source": not asked.fallback,
        "because": not asked.explain,
        "title": not has_titles,
    }
    kinds = {name: kind for name, kind in kinds_of(Offer).items() if not is_left_out.get(name)}
    cells, users = operator.attrgetter(*kinds), 0

    def rows() -> Iterable[Sequence[Any]]:
        nonlocal users
        for user, each in found:
            _note_unknown_items(() if users else each.unknown_items)
            users += 1
            for rank, offer in enumerate(each.offers(), asked.offset + 1):
                yield user, rank, *cells(offer)

    output.write({"user": str, "rank": int} | kinds, rows())
    log.info("recommended to %s", counted(users, "user"))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
