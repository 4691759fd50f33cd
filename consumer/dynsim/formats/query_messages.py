"""The messages on the queries topic."""

from typing import Any

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.queries import Query, parse_query
from dynsim.errors import InputError
from dynsim.formats.decoding import decode

MAX_QUERY_BYTES = 1 << 17


def _within_the_limit(value: bytes) -> bytes:
    if len(value) > MAX_QUERY_BYTES:
        raise InputError(f"the query is longer than {MAX_QUERY_BYTES:,} bytes")
    return value


def encode_query(query: Query[Any], query_id: str) -> bytes:
    return _within_the_limit(msgspec.json.encode(msgspec.structs.replace(query, id=query_id)))


def read_query(
    value: bytes | None, fallback_id: str, config: SketchConfig | None = None
) -> tuple[str, Query[Any] | InputError]:
    """Even a message that cannot be read has an id, to answer to."""
    query_id = fallback_id
    try:
        fields = decode(value or b"")
        if isinstance(fields, dict) and fields.get("id") is not None:
            query_id = clean_id(fields["id"], "query id")
        _within_the_limit(value or b"")
        query = parse_query(fields)
        if config:
            query.check(config)
        return query_id, query
    except InputError as error:
        return query_id, error
