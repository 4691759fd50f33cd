"""Prints an answer: its rows on standard output, and its summary on standard error."""

import logging
import sys
from collections.abc import Iterable
from typing import Any

from dynsim.core.pairs import Pairs
from dynsim.core.queries import CompareQuery, ItemsQuery, Query
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.errors import excerpt
from dynsim.formats.output import OutputFormat, write_rows

log = logging.getLogger(__name__)


def note_unknown(users: Iterable[str]) -> None:
    for user in users:
        log.warning("the user %s is unknown, or holds no items", excerpt(user))


def print_answer(asked: Query[Any], found: Any, style: OutputFormat) -> None:
    assert asked.ROW is not None
    rows = zip(found) if isinstance(asked, ItemsQuery) else found
    write_rows(sys.stdout, style, asked.ROW._fields, rows)
    if isinstance(asked, ItemsQuery):
        note_unknown([] if found else [str(asked.user)])
    elif isinstance(asked, CompareQuery):
        sides = (side for c in found for side in ((c.user_a, c.size_a), (c.user_b, c.size_b)))
        note_unknown(user for user, size in dict(sides).items() if not size)
    else:
        note_unknown(found.unknown_users)
    if isinstance(found, Pairs):
        log.info("%s among %s", counted(len(found), "pair"), counted(found.users, "user"))
        if found.truncated:
            log.warning("truncated: there are more pairs; raise --max-pairs or --threshold")
    elif isinstance(found, Recommendations) and not found and not found.unknown_users:
        log.info("found no neighbour, or the nearest hold only items that are held or excluded")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
