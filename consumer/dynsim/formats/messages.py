"""Reads events from Kafka messages."""

import functools
import logging
from collections.abc import Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from dynsim.core.events import Event, EventBatch
from dynsim.core.input import times
from dynsim.errors import InputError, excerpt
from dynsim.formats.decoding import MAX_MESSAGE_BYTES, MSGPACK_STARTS, decode
from dynsim.formats.fast_path import FastPath
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.records import RecordReader
from dynsim.formats.values import UnsetZero

log = logging.getLogger(__name__)

_MOST_DOUBTS = 256  # that are remembered, so that each is logged once
_RUN_BYTES = 1 << 18  # small enough that a run's objects stay in cache
_FRAME_STARTS = (b"\x00", b"\x01")


class Message(Protocol):
    def key(self) -> bytes | None: ...
    def value(self) -> bytes | None: ...
    def headers(self) -> Any: ...
    def set_headers(self, headers: Any) -> None: ...
    def timestamp(self) -> tuple[int, int]: ...
    def topic(self) -> str | None: ...


class SchemaDecoder(Protocol):
    def decode(self, data: bytes, message: Message, part: str) -> Any:
        """Decodes the "key" or the "value" of a message that names a registered schema."""


M = TypeVar("M", bound=Message)


class Decoded(NamedTuple, Generic[M]):
    batch: EventBatch
    rejected: list[tuple[M, str]]
    messages: int


def headers_of(message: Message) -> list[tuple[str, Any]]:
    try:
        return list(message.headers() or ())
    except (SystemError, UnicodeError):
        # The client keeps the half-built list, and would crash on a second look at it.
        message.set_headers([("dynsim.truncated", b"a header's name was not UTF-8")])
        return list(message.headers())


def names_a_schema(data: bytes, message: Message, part: str) -> bool:
    return data.startswith(_FRAME_STARTS) or f"__{part}_schema_id" in dict(headers_of(message))


class MessageDecoder:
    """`future_margin` is None if the events' times are not needed."""

    def __init__(
        self,
        mapping: FieldMapping,
        future_margin: int | None,
        schemas: SchemaDecoder | None = None,
        clock: times.Clock = times.SYSTEM_CLOCK,
        *,
        min_count: int = 0,
    ) -> None:
        self._future_margin, self._clock = future_margin, clock
        self._schemas = schemas
        self._keyed = mapping.reads_key
        # A table's changes come in order, and their times say only when an item expires.
        self.in_order = mapping.event_format != "plain" and future_margin is not None
        warn = functools.lru_cache(_MOST_DOUBTS)(log.warning)
        if mapping.event_format == "plain" and (doubt := mapping.doubt_about(1)):
            warn(doubt)
        if mapping.event_format == "plain" and mapping.full_old_rows:
            warn("--full-old-rows has no effect without --event-format debezium")
        if schemas and mapping.tells_null_from_zero:
            warn(
                "a null op and 0 were given two meanings, and Protobuf sends both as 0 unless the "
                "field is optional; optional.for.nullables=true on a converter makes it so"
            )
        self._records = RecordReader(mapping, warn, counts_adds=min_count > 1)
        quick = FastPath.suits(mapping) and future_margin is None and schemas is None
        self._fast_path = FastPath(mapping) if quick else None

    def decode(self, messages: Sequence[M]) -> Iterator[Decoded[M]]:
        """Yields batches, in order. A message with any bad event is rejected whole."""
        if messages:
            yield from self._decode_run(messages, list(map(type(messages[0]).value, messages)))

    def events(self, message: Message) -> list[Event]:
        data = message.value()
        value = None if data is None else self._decode_part(data, message, "value")
        read_time = None
        if self._future_margin is not None:
            read_time = functools.partial(
                _event_time, message, self._clock.now(), self._future_margin
            )
        return self._records.events(value, self._key(message), read_time)

    def _decode_run(self, messages: Sequence[M], values: list[Any]) -> Iterator[Decoded[M]]:
        try:
            size, quick = sum(map(len, values)), self._fast_path
        except TypeError:  # a tombstone
            size, quick = sum(map(len, filter(None, values))), None
        if size > _RUN_BYTES and len(values) > 1:
            half = len(values) // 2
            yield from self._decode_run(messages[:half], values[:half])
            yield from self._decode_run(messages[half:], values[half:])
            return
        if quick and size <= MAX_MESSAGE_BYTES and (batch := quick.batch(values)) is not None:
            yield Decoded(batch, [], len(messages))
            return
        events, rejected = [], []
        for message in messages:
            try:
                events += self.events(message)
            except InputError as error:
                rejected.append((message, str(error)))
        yield Decoded(EventBatch.of(events, in_order=self.in_order), rejected, len(messages))

    def _decode_part(self, data: bytes, message: Message, part: str) -> Any:
        if self._schemas and names_a_schema(data, message, part):
            return self._schemas.decode(data, message, part)
        try:
            return decode(data) if part == "value" else plain_key(data)
        except InputError:
            if names_a_schema(data, message, part):
                raise InputError(
                    f"the {part} is framed for a Schema Registry, and none is set; "
                    "give its address with --schema-registry-url"
                ) from None
            raise

    def _key(self, message: Message) -> Any:
        data = message.key() if self._records.needs_key else None
        try:
            return self._decode_part(data, message, "key") if data else None
        except InputError:
            if self._keyed:
                raise
            return None  # a change event rarely needs its key, and says so if it does


def plain_key(data: bytes) -> Any:
    """A key is text, unless it is a JSON or MessagePack object, or a JSON string."""
    if data.startswith((b"{", b'"')) or data[0] in MSGPACK_STARTS:
        return decode(data)
    try:
        if not data.startswith(_FRAME_STARTS):
            return data.decode()
    except UnicodeDecodeError:
        pass
    raise InputError(f"the key {excerpt(data)} is not UTF-8 text, JSON or MessagePack")


def _event_time(message: Message, now: int, future_margin: int, value: object) -> int:
    stamped = message.timestamp()[1]
    if stamped < 0:
        stamped = now
    # Producers set Kafka timestamps too, so a wrong one is as able to expire everyone.
    if stamped > now + future_margin:
        raise InputError(
            "the Kafka timestamp lies in the future, by more than future_margin allows"
        )
    if value is None or isinstance(value, UnsetZero):
        return stamped
    return times.parse_time(value, stamped + future_margin)
