"""The questions that can be asked, checked the same way from Python, the shell and Kafka."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec import Meta

from dynsim.core.ids import clean_id
from dynsim.core.measures import Measure
from dynsim.core.native import lib
from dynsim.errors import InputError, excerpt, suggestion

DEFAULT_RECALL = 0.99
DEFAULT_MAX_PAIRS = 10_000_000
DEFAULT_NEIGHBORS = 10
MAX_COMPARED_USERS = 1000

Share = Annotated[float, Meta(gt=0, le=1)]
Count = Annotated[int, Meta(ge=1, le=2**53)]


class Query(msgspec.Struct, kw_only=True, tag_field="type", omit_defaults=True):
    id: str | int | None = None

    def __post_init__(self) -> None:
        if self.id is not None:
            self.id = clean_id(self.id, "query id")


class MeasuredQuery(Query, kw_only=True):
    measure: str | list[float] = "jaccard"
    root: float = 1.0
    universe_size: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.resolved_measure()

    def resolved_measure(self) -> Measure:
        return Measure.of(self.measure, self.root, self.universe_size)


class SearchQuery(MeasuredQuery, kw_only=True):
    threshold: Share | None = None
    top_k: Count | None = None
    recall: Share = DEFAULT_RECALL
    min_items: Annotated[int, Meta(ge=0, le=2**53)] = 1
    max_pairs: Count = DEFAULT_MAX_PAIRS
    rows: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BAND_HASHES)] | None = None
    bands: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BANDS)] | None = None
    verify: bool = True


class PairsQuery(SearchQuery, kw_only=True, tag="pairs"):
    """All pairs at or above a threshold."""

    threshold: Share


class NeighborsQuery(SearchQuery, kw_only=True, tag="neighbors"):
    """The users most like one user."""

    user: str | int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user = clean_id(self.user, "user")
        if self.threshold is None:
            self.top_k = self.top_k or DEFAULT_NEIGHBORS
            if self.rows or self.bands or not self.verify:
                raise InputError("rows, bands and verify need a threshold")


class CompareQuery(MeasuredQuery, kw_only=True, tag="compare"):
    """Sizes and distances for each pair of some users."""

    users: Annotated[list[str | int], Meta(min_length=2, max_length=MAX_COMPARED_USERS)]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.users = [clean_id(user, "user") for user in self.users]


class ForgetQuery(Query, kw_only=True, tag="forget"):
    """Erases a user, after every earlier event."""

    user: str | int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user = clean_id(self.user, "user")


class UsersQuery(Query, kw_only=True, tag="users"):
    """Counts the users, and picks some at random."""

    count: Annotated[int, Meta(ge=0, le=200)] = 0


AnyQuery = PairsQuery | NeighborsQuery | CompareQuery | ForgetQuery | UsersQuery
QUERY_TYPES: dict[str, type[AnyQuery]] = {
    "pairs": PairsQuery,
    "neighbors": NeighborsQuery,
    "compare": CompareQuery,
    "forget": ForgetQuery,
    "users": UsersQuery,
}

_PLAIN_WORDS = {
    "Object missing required field": "the query needs",
    "`": "",
    " | null": "",
    "Expected float": "Expected a number",
    "Expected int": "Expected a whole number",
    "Expected array": "Expected a list",
    ">=": "at least",
    "<=": "at most",
    " > ": " above ",
}

Q = TypeVar("Q", bound=Query)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _in_plain_words(problem: str) -> str:
    if "`" not in problem:  # it is one of our own
        return problem
    for words, plain in _PLAIN_WORDS.items():
        problem = problem.replace(words, plain)
    found = re.fullmatch(r"Expected (.*) - at \$\.(.*)", problem)
    return f"{found[2]} must be {found[1]}" if found else problem


def make_query(kind: type[Q], fields: Mapping[str, Any]) -> Q:
    """Builds a query from a user's fields. None leaves a field at its default."""
    for name in fields:
        if name not in kind.__struct_fields__:
            hint = suggestion(str(name), kind.__struct_fields__)
            raise InputError(f"the query has an unknown field {excerpt(name)}{hint}")
    try:
        return msgspec.convert({k: _plain(v) for k, v in fields.items() if v is not None}, kind)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error))) from None


def parse_query(message: object) -> AnyQuery:
    """Builds a query from a decoded message."""
    if not isinstance(message, dict):
        raise InputError(f"a query must be an object, not {excerpt(message)}")
    fields = dict(message)
    name = fields.pop("type", None)
    if not isinstance(name, str) or name not in QUERY_TYPES:
        raise InputError(
            f"the query's type must be one of {', '.join(QUERY_TYPES)}, "
            f"not {excerpt(name)}{suggestion(str(name), QUERY_TYPES)}"
        )
    return make_query(QUERY_TYPES[name], fields)
