"""The messages on the pairs topic. `schemas/` describes them for other languages."""

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from operator import attrgetter
from typing import Any, ClassVar, Literal

import msgspec

from dynsim.core.comparison import Comparison
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.queries.items import Item
from dynsim.core.recommend.recommendations import Offer
from dynsim.errors import InputError
from dynsim.formats.decoding import MSGPACK_STARTS

Encoding = Literal["json", "msgpack"]
Status = Literal["complete", "truncated", "failed"]


class RowMessage(msgspec.Struct, gc=False):
    KEY: ClassVar[str] = "user"  # the field that is the record's key

    query_id: str


class PairMessage(RowMessage, tag="pair"):
    KEY = "user_a"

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


class ItemMessage(RowMessage, tag="item"):
    user: str
    item: str


class RecommendationMessage(ItemMessage, tag="recommendation", omit_defaults=True):
    score: float
    source: str | None = None
    because: list[str] | None = None
    title: str | None = None


class DoneMessage(msgspec.Struct, tag="done", omit_defaults=True):
    query_id: str
    status: Status
    pairs: int
    users: int
    error: str | None = None
    error_kind: Literal["query", "service"] | None = None
    unknown_users: list[str] = []
    picked_users: list[str] = []
    unknown_items: list[str] = []


Answer = PairMessage | ComparisonMessage | ItemMessage | RecommendationMessage | DoneMessage
# A row's message has the row's fields, by the same names, after `query_id` and its query's
# `row_context`.
ROW_MESSAGES: dict[type[Any], type[RowMessage]] = {
    Pair: PairMessage,
    Comparison: ComparisonMessage,
    Item: ItemMessage,
    Offer: RecommendationMessage,
}

_PAIR_FIELDS = PairMessage.__struct_fields__[1:]
_from_json = msgspec.json.Decoder(Answer).decode
_from_msgpack = msgspec.msgpack.Decoder(Answer).decode


def messages_of(
    query_id: str, row_type: type[Any], rows: Iterable[Any], **context: str
) -> list[RowMessage]:
    if isinstance(rows, Pairs):  # by the million, so no row is made of them first
        columns = rows.to_lists()
        return list(map(PairMessage, repeat(query_id), *map(columns.__getitem__, _PAIR_FIELDS)))
    kind = ROW_MESSAGES[row_type]
    shared = {"query_id": query_id, **context}
    rows = list(rows)
    fields = (
        repeat(shared[name]) if name in shared else map(attrgetter(name), rows)
        for name in kind.__struct_fields__
    )
    return list(map(kind, *fields))


def rows_of(row_type: type[Any], messages: Sequence[RowMessage]) -> list[Any]:
    return list(map(row_type, *(map(attrgetter(name), messages) for name in row_type._fields)))


def encoder(encoding: Encoding) -> Callable[[object], bytes]:
    return (msgspec.json.Encoder() if encoding == "json" else msgspec.msgpack.Encoder()).encode


def decode_answer(data: bytes) -> Answer:
    try:
        answer: Answer = (_from_msgpack if data and data[0] in MSGPACK_STARTS else _from_json)(data)
    except msgspec.DecodeError as error:
        raise InputError(f"this is not one of dynsim's answers: {error}") from None
    return answer
