"""A shard's checkpoint as keys and values, which the changelog and RocksDB both hold.

"h"                     the header
"u" user                version, chunk count, and the first chunk of the user's state
"c" chunk number user   each further chunk
"""

import struct
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import msgspec

from dynsim.core.table import Table
from dynsim.errors import StateError
from dynsim.kafka.records import PART_BYTES
from dynsim.service.state import wire

Entry = tuple[bytes, bytes | None]

HEADER_KEY = b"h"
_USER, _CHUNK = b"u", b"c"
_NUMBER = struct.Struct(">I")
_ONE_CHUNK = wire.VERSION_BYTE + _NUMBER.pack(1)
_after_user = itemgetter(slice(len(_USER), None))
_after_one_chunk = itemgetter(slice(len(_ONE_CHUNK), None))


class ShardHeader(msgspec.Struct):
    position: int = 0  # every user has had the updates before this offset
    answered: int = 0  # and the markers before this one need no further answer
    stored_users: int = 0  # a copy with another count has missed a tombstone, or is damaged


def is_user_key(key: bytes) -> bool:
    return key.startswith(_USER)


def _chunk_key(name: bytes, number: int) -> bytes:
    return _CHUNK + _NUMBER.pack(number) + name


def _all_start_with(texts: list[Any], prefix: bytes) -> bool:
    return all(end(texts, default=prefix).startswith(prefix) for end in (min, max))


def entries_of(exported: bytes, chunk_counts: dict[bytes, int]) -> Iterator[Entry]:
    """The entries for a table's export. `chunk_counts` remembers the users who have several."""
    values = iter(msgspec.msgpack.decode(exported))
    for text, state in zip(values, values, strict=True):
        name = text.encode()
        had, count = chunk_counts.pop(name, 1), 1
        if state is None:
            yield _USER + name, None
        elif len(state) <= PART_BYTES:
            yield _USER + name, _ONE_CHUNK + state
        else:
            first, *rest = (state[at : at + PART_BYTES] for at in range(0, len(state), PART_BYTES))
            count = chunk_counts[name] = 1 + len(rest)
            yield _USER + name, wire.VERSION_BYTE + _NUMBER.pack(count) + first
            yield from ((_chunk_key(name, number), chunk) for number, chunk in enumerate(rest, 1))
        for number in range(count, had):
            yield _chunk_key(name, number), None


class Loader:
    """Adds a shard to a table, from entries, of which later ones replace earlier ones."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._of_other_shards = table.counts().stored
        self.header = ShardHeader()
        self.chunk_counts: dict[bytes, int] = {}
        self._chunks: dict[bytes, bytes] = {}

    def load(self, entries: Iterable[Entry]) -> None:
        entries = list(entries)
        if entries and not self.chunk_counts and self._load_if_plain(entries):
            return
        states: list[tuple[bytes, bytes | None]] = []
        for key, value in entries:
            if key == HEADER_KEY:
                self.header = wire.decode(value, ShardHeader)
            elif not key.startswith(_USER):
                self._chunks[key] = value or b""
            elif value is None or value.startswith(_ONE_CHUNK):
                self.chunk_counts.pop(key[1:], None)
                states.append((key[1:], value and value[len(_ONE_CHUNK) :]))
            else:
                body = wire.body_of(value)
                self.chunk_counts[key[1:]] = int.from_bytes(body[: _NUMBER.size])
                self._chunks[_chunk_key(key[1:], 0)] = bytes(body[_NUMBER.size :])
        self._import([name for name, _ in states], [state for _, state in states])

    def finish(self) -> bool:
        """Loads the users who have several chunks. False if the copy is not whole."""
        for name, count in self.chunk_counts.items():
            if count > len(self._chunks):
                return False
            chunks = [self._chunks.pop(_chunk_key(name, number), b"") for number in range(count)]
            if not all(chunks):
                return False
            self._import([name], [b"".join(chunks)])
        loaded: int = self.table.counts().stored - self._of_other_shards
        return loaded == self.header.stored_users

    def _load_if_plain(self, entries: list[Entry]) -> bool:
        """Headers and users of one chunk, which most are, need no Python code for each."""
        keys, values = list(map(itemgetter(0), entries)), list(map(itemgetter(1), entries))
        header, at = None, 0
        for _ in range(keys.count(HEADER_KEY)):
            del keys[(at := keys.index(HEADER_KEY, at))]
            header = values.pop(at) or b""
        if not (
            all(values) and _all_start_with(keys, _USER) and _all_start_with(values, _ONE_CHUNK)
        ):
            return False
        self._import(list(map(_after_user, keys)), list(map(_after_one_chunk, values)))
        self.header = self.header if header is None else wire.decode(header, ShardHeader)
        return True

    def _import(self, names: Sequence[bytes], states: Sequence[bytes | None]) -> None:
        flat: list[object] = [None] * (2 * len(names))
        try:
            flat[::2], flat[1::2] = map(bytes.decode, names), states
        except UnicodeDecodeError:
            raise StateError("a stored user's name is damaged") from None
        self.table.import_states(msgspec.msgpack.encode(flat), mark_stored=True)
