"""Prints an answer: its rows on standard output, and its summary on standard error."""

import logging
import sys
from collections.abc import Iterable, Sequence

from dynsim.core.comparison import Comparison
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.recommendations import Recommendation, Recommendations
from dynsim.errors import excerpt
from dynsim.formats.output import OutputFormat, write_rows

log = logging.getLogger(__name__)


def note_unknown(users: Iterable[str]) -> None:
    for user in users:
        log.warning("the user %s is unknown, or holds no items", excerpt(user))


def print_pairs(pairs: Pairs, style: OutputFormat) -> None:
    write_rows(sys.stdout, style, Pair._fields, pairs)
    note_unknown(pairs.unknown_users)
    log.info("%s among %s", counted(len(pairs), "pair"), counted(pairs.users, "user"))
    if pairs.truncated:
        log.warning("truncated: there are more pairs; raise --max-pairs or --threshold")


def print_comparisons(comparisons: Sequence[Comparison], style: OutputFormat) -> None:
    write_rows(sys.stdout, style, Comparison._fields, comparisons)
    sizes = {
        user: size
        for c in comparisons
        for user, size in ((c.user_a, c.size_a), (c.user_b, c.size_b))
    }
    note_unknown(user for user, size in sizes.items() if not size)


def print_recommendations(found: Recommendations, style: OutputFormat) -> None:
    write_rows(sys.stdout, style, Recommendation._fields, found)
    note_unknown(found.unknown_users)
    if not found and not found.unknown_users:
        log.info("found no neighbour, or the nearest hold only items that are held or excluded")


def print_items(user: str, items: Sequence[str], style: OutputFormat) -> None:
    write_rows(sys.stdout, style, ["item"], zip(items))
    note_unknown([] if items else [user])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
