"""The records in the internal topics. Each is a version byte, then MessagePack or packed events.

A kind of record that is newer than format 1 says so in its `FORMAT`. One that `HAS_ANY_FORMAT`
takes that of the query which it serves. A format may be written only once `runtime/upgrade.py` has
found that every worker reads it.
"""

import struct
import uuid
from collections.abc import Container, Iterator
from typing import Literal, NamedTuple, Self, TypeVar

import msgspec
import numpy as np
from msgspec.structs import asdict

from dynsim.core.pairs import Pairs
from dynsim.core.queries import request_types
from dynsim.core.queries.protocol import Request
from dynsim.core.search.cost_model import Survey
from dynsim.core.search.spec import Method
from dynsim.errors import StateError, excerpt
from dynsim.kafka.records import PART_BYTES, Record

FORMAT_VERSION = 1
NEWEST_FORMAT = 3
ORDERED_UPDATES_FORMAT = 2
VERSION_BYTE = bytes([FORMAT_VERSION])
MARKER_KEY = b"marker"

T = TypeVar("T")
ErrorKind = Literal["query", "service"]

_FORMAT_1_BLANKS: dict[str, object] = {"users": [], "count": 0, "search": b"", "sample": b""}
_FRAGMENT_KEY = struct.Struct("<16sII")


def body_of(data: bytes | bytearray | None, newest: int = FORMAT_VERSION) -> memoryview:
    if not data or data[0] < FORMAT_VERSION:
        raise StateError("an internal record is damaged; only dynsim may write to its own topics")
    if data[0] > newest:
        raise StateError(
            f"the app's state has a record of format {data[0]}, which is newer than this release "
            "reads. The state is untouched. Upgrade dynsim"
        )
    return memoryview(data)[1:]


def _format_of(kind: type) -> int:
    return getattr(kind, "FORMAT", FORMAT_VERSION)


def encode(value: msgspec.Struct, version: int = FORMAT_VERSION) -> bytes:
    """`version` is the format of what the record holds, where that may be newer than its kind."""
    return bytes([max(_format_of(type(value)), version)]) + msgspec.msgpack.encode(value)


def decode(data: bytes | bytearray | None, kind: type[T]) -> T:
    newest = NEWEST_FORMAT if getattr(kind, "HAS_ANY_FORMAT", False) else _format_of(kind)
    try:
        return msgspec.msgpack.decode(body_of(data, newest), type=kind)
    except msgspec.DecodeError as error:
        raise StateError(f"an internal {kind.__name__} record is damaged: {error}") from None


class TakeSnapshot(Request):
    """The first half of a join. A shard serves it by publishing its samples."""

    ACTION = "snapshot"


class TakeSurveyedSnapshot(TakeSnapshot):
    """The reply has a survey too, for the planner."""

    ACTION = "surveyed-snapshot"
    FORMAT = 2


class _Envelope(msgspec.Struct):
    HAS_ANY_FORMAT = True

    query: int
    step: int
    deadline: int
    now: int
    action: str


class Marker(NamedTuple):
    """Asks a shard for something, as of this point in its updates.

    It is stored as one map, of the envelope's fields and the request's.
    """

    query: int
    step: int
    deadline: int
    now: int
    request: Request

    def encode(self, version: int = FORMAT_VERSION) -> bytes:
        request, version = self.request, max(self.request.FORMAT, version)
        envelope = _Envelope(self.query, self.step, self.deadline, self.now, request.ACTION)
        blanks = _FORMAT_1_BLANKS if version == FORMAT_VERSION else {}
        fields = asdict(envelope) | blanks | asdict(request)
        return bytes([version]) + msgspec.msgpack.encode(fields)

    @classmethod
    def decode(cls, data: bytes | None) -> Self:
        found = decode(data, _Envelope)
        kinds = request_types() | {
            each.ACTION: each for each in (TakeSnapshot, TakeSurveyedSnapshot)
        }
        if found.action not in kinds:
            raise StateError(f"an internal marker is damaged: it asks for {excerpt(found.action)}")
        request = decode(data, kinds[found.action])
        return cls(found.query, found.step, found.deadline, found.now, request)


class Snapshot(msgspec.Struct):
    """A complete publication of a shard's samples. Chunk i lies at `start` + i or later."""

    attempt: bytes
    start: int
    chunk_bytes: list[int]
    chunk_users: list[int]


class Span(msgspec.Struct):
    """The chunks of a snapshot from `first` up to `end`."""

    shard: int
    attempt: bytes
    start: int
    first: int
    end: int


def chunk_key(attempt: bytes, index: int) -> bytes:
    return attempt + index.to_bytes(4, "little")


class Task(msgspec.Struct, omit_defaults=True):
    """Joins the left block with itself and with each of `others`, or else with `right` alone."""

    HAS_ANY_FORMAT = True

    query: int
    number: int
    search: bytes  # the query, as JSON
    left: list[Span]
    right: list[Span] | None
    step: int = 2  # in format 1, a join is the second step
    method: Method = "bands"  # the only one in format 1. A cursor is good for one method only.
    others: list[list[Span]] | None = None  # from format 2, where its replies tell of its progress

    def encode(self, version: int = FORMAT_VERSION) -> bytes:
        return encode(self, version if self.others is None else max(version, 2))

    @classmethod
    def decode(cls, data: bytes | None) -> Self:
        return decode(data, cls)


class PackedPairs(msgspec.Struct):
    names: list[str]
    columns: tuple[bytes, bytes, bytes, bytes]

    @classmethod
    def of(cls, pairs: Pairs) -> Self:
        a, b, similarity, exact = pairs.columns
        return cls(
            list(pairs.names), (a.tobytes(), b.tobytes(), similarity.tobytes(), exact.tobytes())
        )

    def unpack(self) -> Pairs:
        a, b, similarity, exact = map(np.frombuffer, self.columns, ("<u4", "<u4", "<f8", "?"))
        return Pairs(self.names, a, b, similarity, exact)


class ReplyRecord(msgspec.Struct, omit_defaults=True):
    """From the shard or the task numbered `source`, to the coordinator."""

    HAS_ANY_FORMAT = True

    query: int
    step: int
    source: int
    last: bool = True
    users: int = 0
    snapshot: Snapshot | None = None
    pairs: PackedPairs | None = None
    by_user: dict[str, bytes] = {}
    error: str | None = None
    error_kind: ErrorKind = "service"
    survey: Survey | None = None  # these three are from format 2
    progress: float = 0
    data: bytes = b""

    def fail(self, error: str, kind: ErrorKind) -> None:
        self.pairs, self.by_user, self.data, self.last = None, {}, b"", True
        self.error, self.error_kind = error, kind


def reply_records(topic: str, reply: ReplyRecord) -> Iterator[Record]:
    """Cuts a reply to fit Kafka's records. They must go in one transaction."""
    version = 2 if reply.survey or reply.progress or reply.data else FORMAT_VERSION
    data, name = encode(reply, version), uuid.uuid4().bytes
    starts = range(0, len(data), PART_BYTES)
    for index, start in enumerate(starts):
        key = _FRAGMENT_KEY.pack(name, index, len(starts))
        yield Record(topic, 0, key, data[start : start + PART_BYTES])


def _query_of(first_fragment: bytes) -> int:
    """The reply's first field, which can be read before the rest has come."""
    value = first_fragment.partition(b"\xa5query")[2]
    return value[0] if value[0] < 0x80 else int.from_bytes(value[1 : 1 + (1 << value[0] - 0xCC)])


class ReplyAssembler:
    """Puts replies together again. Those of different writers may be interleaved."""

    def __init__(self) -> None:
        self._partial: dict[bytes, tuple[int, bytearray]] = {}  # each with its query

    def add(
        self, key: bytes, value: bytes, wanted: Container[int] | None = None
    ) -> ReplyRecord | None:
        """It keeps nothing of a long reply to a query that is not `wanted`."""
        name, index, count = _FRAGMENT_KEY.unpack(key)
        if count == 1:
            return decode(value, ReplyRecord)
        if index == 0:
            self._partial[name] = _query_of(value), bytearray()
        if wanted is not None:
            self.keep_only(wanted)
        if name not in self._partial:
            return None  # it may have begun before the point that we read from
        self._partial[name][1].extend(value)
        return decode(self._partial.pop(name)[1], ReplyRecord) if index + 1 == count else None

    def keep_only(self, wanted: Container[int]) -> None:
        self._partial = {name: each for name, each in self._partial.items() if each[0] in wanted}

    def sizes(self) -> Iterator[tuple[int, int]]:
        """The query and the bytes of each unfinished reply."""
        return ((query, len(data)) for query, data in self._partial.values())
