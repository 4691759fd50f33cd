"""Any query's answer as plain rows, for the commands and for HTTP alike."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, get_type_hints

from dynsim.core.queries import CompareQuery, ItemsQuery, Query
from dynsim.core.queries.protocol import Outcome
from dynsim.core.recommend.recommendations import Recommendations

kinds_of: Callable[[Any], dict[str, Any]] = functools.cache(get_type_hints)


class AnswerRows(NamedTuple):
    kinds: dict[str, Any]  # each column's type
    rows: Iterable[Sequence[Any]]
    outcome: Outcome


def rows_of_answer(asked: Query[Any], found: Any) -> AnswerRows:
    assert asked.ROW is not None
    kinds = kinds_of(asked.ROW)
    if isinstance(found, Recommendations):
        outcome = Outcome(unknown_users=found.unknown_users, unknown_items=found.unknown_items)
        return AnswerRows({name: kinds[name] for name in found.fields}, found.rows(), outcome)
    if isinstance(asked, ItemsQuery):
        return AnswerRows(
            kinds, zip(found), Outcome(unknown_users=[] if found else [str(asked.user)])
        )
    if isinstance(asked, CompareQuery):
        sizes = dict(side for c in found for side in ((c.user_a, c.size_a), (c.user_b, c.size_b)))
        return AnswerRows(kinds, found, Outcome(unknown_users=[u for u in sizes if not sizes[u]]))
    return AnswerRows(kinds, found, Outcome(found.users, found.truncated, found.unknown_users))
