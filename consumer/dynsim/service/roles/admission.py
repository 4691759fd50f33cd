"""Reads a message from the queries topic. Even one that cannot be read has an id, to answer to."""

from typing import Any, NamedTuple

from dynsim.core.ids import clean_id
from dynsim.core.queries import Query, parse_query
from dynsim.errors import InputError
from dynsim.formats.decoding import decode

MAX_QUERY_BYTES = 1 << 17


class Arrival(NamedTuple):
    query_id: str
    query: Query[Any] | InputError


def read_query(value: bytes | None, fallback_id: str) -> Arrival:
    query_id = fallback_id
    try:
        fields = decode(value or b"")
        if isinstance(fields, dict) and fields.get("id") is not None:
            query_id = clean_id(fields["id"], "query id")
        if len(value or b"") > MAX_QUERY_BYTES:
            raise InputError(f"the query is longer than {MAX_QUERY_BYTES:,} bytes")
        return Arrival(query_id, parse_query(fields))
    except InputError as error:
        return Arrival(query_id, error)
