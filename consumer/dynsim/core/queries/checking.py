"""Builds a query from a user's fields, and says in plain words what is wrong with them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar

import msgspec
import numpy as np

from dynsim.core.input.ids import clean_id
from dynsim.core.queries.protocol import Query
from dynsim.errors import InputError, excerpt, suggestion

_PLAIN_WORDS = {
    "Object missing required field": "the query needs",
    "`": "",
    " | null": "",
    "Expected float": "Expected a number",
    "Expected int": "Expected a whole number",
    "Expected bool": "Expected true or false",
    "Expected array": "Expected a list",
    ">=": "at least",
    "<=": "at most",
    " > ": " above ",
}

_NUMPY_TYPES = (np.generic, np.ndarray)

Q = TypeVar("Q", bound=Query[Any])


def _in_plain_words(problem: str) -> str:
    if "`" not in problem:  # it is one of our own
        return problem
    for words, plain in _PLAIN_WORDS.items():
        problem = problem.replace(words, plain)
    found = re.fullmatch(r"Expected (.*) - at \$\.(.*)", problem)
    return f"{found[2]} must be {found[1]}" if found else problem


def refuse_unknown_fields(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            hint = suggestion(str(name), known)
            raise InputError(f"the query has an unknown field {excerpt(name)}{hint}")


def user_or_items(user: object, items: list[Any] | None) -> tuple[str | None, list[Any] | None]:
    """Cleans the ids of a query that takes one or the other."""
    if (user is None) == (items is None):
        raise InputError("the query needs user or items, and not both")
    if items is None:
        return clean_id(user, "user"), None
    return None, [clean_id(item, "item") for item in items]


def make_query(kind: type[Q], fields: Mapping[str, Any], *, from_text: bool = False) -> Q:
    """None leaves a field at its default. `from_text` lets text stand for a number or a flag."""
    refuse_unknown_fields(fields, kind.__struct_fields__)
    given = {
        name: value.tolist() if isinstance(value, _NUMPY_TYPES) else value
        for name, value in fields.items()
        if value is not None
    }
    try:
        query: Q = msgspec.convert(given, kind, strict=not from_text)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error))) from None
    return query
