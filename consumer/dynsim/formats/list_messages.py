"""The messages on the neighbours topic. `schemas/` describes them for other languages."""

from collections.abc import Callable

import msgspec

from dynsim.core.queries.watch import MAX_LIST_LENGTH
from dynsim.core.search.list_keeper import Neighbor
from dynsim.errors import InputError
from dynsim.formats.decoding import MSGPACK_STARTS

MAX_LIST_BYTES = 900_000


class ListMessage(msgspec.Struct, omit_defaults=True, gc=False):
    user: str
    neighbors: list[Neighbor]
    truncated: bool = False


_from_json = msgspec.json.Decoder(ListMessage).decode
_from_msgpack = msgspec.msgpack.Decoder(ListMessage).decode


def encode_list(
    user: str, neighbors: list[Neighbor], encode: Callable[[object], bytes]
) -> bytes | None:
    """An empty list is a null value. One that is too long for a record keeps its best."""
    if not neighbors:
        return None
    kept = MAX_LIST_LENGTH
    while True:
        is_cut = len(neighbors) > kept
        value = encode(ListMessage(user, neighbors[:kept] if is_cut else neighbors, is_cut))
        if len(value) <= MAX_LIST_BYTES:
            return value
        kept = min(kept, len(neighbors)) * 9 // 10


def is_list_of(user: str, value: bytes) -> bool:
    try:
        return _decode(value).user == user
    except (msgspec.DecodeError, UnicodeDecodeError):
        return False


def _decode(value: bytes) -> ListMessage:
    return (_from_msgpack if value[0] in MSGPACK_STARTS else _from_json)(value)


def decode_list(value: bytes | None) -> list[Neighbor]:
    if not value:
        return []
    try:
        return _decode(value).neighbors
    except msgspec.DecodeError as error:
        raise InputError(f"this is not one of dynsim's lists: {error}") from None
