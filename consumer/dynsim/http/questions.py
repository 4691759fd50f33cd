"""Turns a request's options into one of the library's queries, and its answer into rows."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl

import msgspec

from dynsim.core.events import Event
from dynsim.core.input.ids import clean_id
from dynsim.core.queries import QUERY_TYPES, Query, make_query
from dynsim.core.queries.checking import refuse_unknown_fields
from dynsim.core.queries.protocol import Outcome
from dynsim.errors import InputError, excerpt
from dynsim.formats.answer_rows import rows_of_answer
from dynsim.formats.decoding import decode
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.records import RecordReader
from dynsim.http.settings import MAX_COMPARED, MAX_EVENTS, MAX_OFFSET, MAX_ROWS

Options = dict[str, Any]

LISTS = {"items": "item", "tags": "tag", "users": "user", "exclude": "exclude", "only": "only"}
LIMITS = {"top_k": MAX_ROWS, "offset": MAX_OFFSET, "users": MAX_COMPARED}
_FLAGS = {"true": True, "1": True, "false": False, "0": False}
_EVENT_FIELDS = ("user", "item", "op")


@dataclasses.dataclass(frozen=True)
class Question:
    """One route. `defaults` are those that differ from the library's."""

    name: str
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def kind(self) -> type[Query[Any]]:
        return QUERY_TYPES[self.name]

    @functools.cached_property
    def parameters(self) -> dict[str, str]:
        """Each option, by its name in a URL, where a list is repeated in the singular."""
        fields = (*self.kind.__struct_fields__, "fresh")
        return {LISTS.get(field, field): field for field in fields if field != "id"}

    def read(self, url_query: bytes, body: bytes) -> tuple[Query[Any], bool]:
        """The query, and whether its answer must be fresh."""
        options = options_in_url(url_query, self.parameters)
        if body.strip():
            if not isinstance(sent := decode(body), dict):
                raise InputError(f"the body must be an object of options, not {excerpt(sent)}")
            refuse_unknown_fields(sent, self.parameters.values())
            if both := options.keys() & sent.keys():
                raise InputError(f"{min(both)} is both in the URL and in the body")
            options |= {name: value for name, value in sent.items() if value is not None}
        given = options.pop("fresh", False)
        if (fresh := _FLAGS.get(str(given).lower())) is None:
            raise InputError(f"fresh must be true or false, not {excerpt(given)}")
        query = make_query(self.kind, {**self.defaults, **options}, from_text=bool(url_query))
        for name, most in LIMITS.items():
            value = getattr(query, name, None) or 0
            if (len(value) if isinstance(value, list) else value) > most:
                raise InputError(f"{name} must be at most {most:,} over HTTP")
        if getattr(query, "top_k", 0) is None:  # one row more shows that a threshold lets in more
            query = msgspec.structs.replace(query, top_k=MAX_ROWS + 1)
        return query, fresh


QUESTIONS = (
    Question("recommend", {"fallback": True}),
    *map(Question, ("similar-items", "popular", "neighbors", "items", "compare")),
)


def options_in_url(url_query: bytes, parameters: Mapping[str, str]) -> Options:
    try:
        pairs = parse_qsl(url_query.decode(), keep_blank_values=True, errors="strict")
    except UnicodeError:
        raise InputError("the URL's options are not UTF-8") from None
    refuse_unknown_fields((name for name, _ in pairs), parameters)
    options: Options = {}
    for name, value in pairs:
        if (field := parameters[name]) in LISTS:
            options.setdefault(field, []).append(value)
        elif field in options:
            raise InputError(f"{name} is given twice")
        else:
            options[field] = value.split(",") if field == "measure" and "," in value else value
    return options


def body_of_answer(query: Query[Any], found: Any, lag_seconds: float) -> Options:
    kinds, rows, outcome = rows_of_answer(query, found)
    listed = list(map(dict, map(zip, itertools.repeat(kinds), rows)))
    if getattr(query, "top_k", 0) > MAX_ROWS and len(listed) > MAX_ROWS:
        outcome.truncated, listed = True, listed[:MAX_ROWS]
    return body_of_rows(listed, outcome, lag_seconds)


def body_of_rows(rows: list[Options], outcome: Outcome, lag_seconds: float) -> Options:
    body = {
        "rows": rows,
        "unknown_users": outcome.unknown_users,
        "unknown_items": outcome.unknown_items,
    }
    return (
        body
        | {"lag_seconds": round(lag_seconds, 3)}
        | ({"truncated": True} if outcome.truncated else {})
    )


def described_items(url_query: bytes) -> list[str]:
    items = options_in_url(url_query, {"item": "items"}).get("items", [])
    if len(items) > MAX_ROWS:
        raise InputError(f"there may be at most {MAX_ROWS:,} items")
    return [clean_id(item, "item") for item in items]


def events_in(body: bytes) -> list[Event]:
    if not isinstance(sent := decode(body), list):
        raise InputError(f"the body must be a list of events, not {excerpt(sent)}")
    if len(sent) > MAX_EVENTS:
        raise InputError(f"there may be at most {MAX_EVENTS:,} events in a request")
    for place, each in enumerate(sent):
        if isinstance(each, dict) and (others := each.keys() - _EVENT_FIELDS):
            name = excerpt(min(map(str, others)))
            raise InputError(
                f"event {place} has the field {name}, and may have only user, item and op"
            )
    try:
        return RecordReader(FieldMapping(), lambda _: None).events(sent, None, None)
    except InputError as error:
        raise InputError(
            re.sub(r"; (say what it means|name it) with --.*", "", str(error))
        ) from None
