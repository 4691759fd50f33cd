"""The messages on the pairs topic. `schemas/` describes them for other languages."""

from collections.abc import Callable, Iterable
from itertools import repeat
from operator import attrgetter
from typing import Any, Literal

import msgspec

from dynsim.core.comparison import Comparison
from dynsim.core.pairs import Pair, Pairs
from dynsim.errors import InputError
from dynsim.formats.decoding import MSGPACK_STARTS

Encoding = Literal["json", "msgpack"]
Status = Literal["complete", "truncated", "failed"]


class PairMessage(msgspec.Struct, tag="pair", gc=False):
    query_id: str
    user_a: str
    user_b: str
    similarity: float
    exact: bool


class ComparisonMessage(PairMessage, tag="comparison"):
    size_a: int
    size_b: int
    intersection: int
    union: int
    symmetric_difference: int
    distance: float
    error_bound: float


class DoneMessage(msgspec.Struct, tag="done", omit_defaults=True):
    query_id: str
    status: Status
    pairs: int
    users: int
    error: str | None = None
    error_kind: Literal["query", "service"] | None = None
    unknown_users: list[str] = []
    picked_users: list[str] = []


Answer = PairMessage | ComparisonMessage | DoneMessage
# A row's message has the row's fields, by the same names, after `query_id`.
ROW_MESSAGES: dict[type[Any], type[PairMessage]] = {
    Pair: PairMessage,
    Comparison: ComparisonMessage,
}

_PAIR_FIELDS = PairMessage.__struct_fields__[1:]
_from_json = msgspec.json.Decoder(Answer).decode
_from_msgpack = msgspec.msgpack.Decoder(Answer).decode


def messages_of(query_id: str, row_type: type[Any], rows: Iterable[Any]) -> list[PairMessage]:
    if isinstance(rows, Pairs):  # by the million, so no row is made of them first
        columns = rows.to_lists()
        return list(map(PairMessage, repeat(query_id), *map(columns.__getitem__, _PAIR_FIELDS)))
    kind = ROW_MESSAGES[row_type]
    fields_of = attrgetter(*(name for name in kind.__struct_fields__ if name != "query_id"))
    return [kind(query_id, *fields_of(row)) for row in rows]


def rows_of(row_type: type[Any], messages: Iterable[PairMessage]) -> list[Any]:
    return list(map(row_type._make, map(attrgetter(*row_type._fields), messages)))


def encoder(encoding: Encoding) -> Callable[[object], bytes]:
    return (msgspec.json.Encoder() if encoding == "json" else msgspec.msgpack.Encoder()).encode


def decode_answer(data: bytes) -> Answer:
    try:
        answer: Answer = (_from_msgpack if data and data[0] in MSGPACK_STARTS else _from_json)(data)
    except msgspec.DecodeError as error:
        raise InputError(f"this is not one of dynsim's answers: {error}") from None
    return answer
