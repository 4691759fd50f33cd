"""Decodes Avro, JSON Schema and Protobuf messages with the schemas in a Schema Registry."""

import contextlib
import functools
import re
import subprocess
from collections.abc import Iterator, Mapping
from typing import Any

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    SchemaRegistryError,
    dual_schema_id_deserializer,
)
from confluent_kafka.schema_registry.common.serde import SchemaId
from confluent_kafka.serialization import MessageField, SerializationContext

from dynsim.errors import DynsimError, InputError, excerpt, import_extra
from dynsim.formats.decoding import MAX_MESSAGE_BYTES, MAX_NESTING, decode
from dynsim.formats.messages import Message, headers_of
from dynsim.kafka.errors import Interrupted

_SCHEMA_NOT_FOUND = 40403
_NOT_ALLOWED = (401, 403)
_BAD_REQUEST = (400, 404, 422)
_NO_SUCH_FORMAT = (*_BAD_REQUEST, 406, 500, 501)  # or a schema that it cannot compile either
_UNUSED_ID = 2**31 - 1
_REFERENCE_NOT_FOUND = (40401, 40402)
_NUMBER_PROPERTIES = re.compile(r"timeout|cache\.capacity|max\.retries|.*\.(ms|sec|seconds)")
_MOST_SCHEMAS = 1000
_OWN_NAME = "dynsim-message"
_NOT_A_SCHEMA = "the Schema Registry's answer was not a schema"
_TEXT, _DESCRIPTOR = _FORMS = (None, "serialized")


@contextlib.contextmanager
def _blaming(culprit: type[DynsimError], problem: str) -> Iterator[None]:
    """The client raises many kinds of error. Only a fault of the message may dead-letter it."""
    try:
        yield
    except SchemaRegistryError as error:
        if error.error_code == _SCHEMA_NOT_FOUND:
            raise InputError("the Schema Registry does not have this schema") from None
        answer = f"the Schema Registry answered {error.http_status_code}"
        if error.http_status_code in _NOT_ALLOWED:
            raise DynsimError(f"{answer}; check its credentials") from None
        raise Interrupted(answer) from None
    except Exception as error:
        if type(error).__module__.startswith("httpx"):
            raise Interrupted(f"cannot reach the Schema Registry: {error}") from None
        if isinstance(error, subprocess.TimeoutExpired) or getattr(error, "errno", None):
            raise Interrupted(f"{problem} on this machine: {error}") from None
        raise culprit(f"{problem}: {error}") from None


def _typed(properties: Mapping[str, str]) -> dict[str, object]:
    """Settings come as text, and the client wants some as numbers."""
    typed: dict[str, object] = dict(properties)
    for name in filter(_NUMBER_PROPERTIES.fullmatch, properties):
        if not re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]+)?", text := properties[name].strip()):
            raise InputError(f"{name} must be a number, not {excerpt(text)}")
        typed[name] = float(text) if "." in text else int(text)
    return typed


def _reader_for(kind: str) -> Any:
    """A missing extra makes dead letters, as any message does that cannot be read."""
    if kind not in ("avro", "protobuf"):
        raise InputError(f"a schema of the type {excerpt(kind)} is not supported")
    try:
        if kind == "protobuf":
            import_extra("grpc_tools", kind)
        return import_extra(f"dynsim.formats.{kind}", kind).Schema
    except DynsimError as error:
        raise InputError(str(error)) from None


class Registry:
    def __init__(self, url: str, properties: Mapping[str, str]) -> None:
        with _blaming(InputError, "bad Schema Registry setting"):
            config = {"url": url, "timeout": 5, "max.retries": 0, **_typed(properties)}
            # A client's cache does not tell a schema's forms apart.
            self._clients = {form: SchemaRegistryClient(config.copy()) for form in _FORMS}
        self._schema = functools.lru_cache(_MOST_SCHEMAS)(self._load)

    def decode(self, data: bytes, message: Message, part: str) -> Any:
        if len(data) > MAX_MESSAGE_BYTES:
            raise InputError(f"the {part} is longer than {MAX_MESSAGE_BYTES:,} bytes")
        schema_id, body = _unframe(data, message, part, "AVRO")
        kind, schema = self._schema(schema_id.id, str(schema_id.guid), f"{message.topic()}-{part}")
        if isinstance(schema, str):
            raise InputError(schema)
        if kind == "json":
            return decode(body)
        if kind == "protobuf":  # its frame is longer
            schema_id, body = _unframe(data, message, part, "PROTOBUF")
        with _blaming(InputError, f"the {part} does not match its registered schema"):
            if kind == "protobuf":
                return schema.decode(schema_id.message_indexes, body)
            return schema.decode(body)

    def _load(self, number: int | None, guid: str, subject: str) -> tuple[str, Any]:
        """The schema's kind, and its reader or else why it has none."""
        with _blaming(Interrupted, _NOT_A_SCHEMA):
            schema = self._look_up(number, guid, subject, _TEXT)
            if (kind := (schema.schema_type or "AVRO").lower()) == "json":
                return kind, None
            sources = self._gather(_OWN_NAME, schema, _TEXT, {})
        reader = _reader_or_problem(kind, sources)
        if kind != "protobuf" or not isinstance(reader, str):
            return kind, reader
        # Confluent's registry accepts text that protoc does not, and can compile that itself.
        with _blaming(Interrupted, _NOT_A_SCHEMA):
            try:
                schema = self._look_up(number, guid, subject, _DESCRIPTOR)
                sources = self._gather(_OWN_NAME, schema, _DESCRIPTOR, {})
            except SchemaRegistryError as error:
                if error.http_status_code not in _NO_SUCH_FORMAT:
                    raise
                return kind, reader
        return kind, _reader_or_problem(kind, sources)

    def _gather(
        self, name: str, schema: Any, form: str | None, sources: dict[str, str], depth: int = 0
    ) -> dict[str, str]:
        """Puts each schema after those that it refers to."""
        for each in schema.references or () if depth < MAX_NESTING else ():
            if each.name in sources:
                continue
            try:
                found = self._clients[form].get_version(each.subject, each.version, True, form)
            except SchemaRegistryError as error:
                if error.error_code not in _REFERENCE_NOT_FOUND:
                    raise
                continue  # reading the schema then fails, and names what it lacks
            self._gather(each.name, found.schema, form, sources, depth + 1)
        sources[name] = schema.schema_str
        return sources

    def _look_up(self, number: int | None, guid: str, subject: str, form: str | None) -> Any:
        client = self._clients[form]
        try:
            if number is None:
                return client.get_schema_by_guid(guid, form)
            # Each context numbers its own schemas, and the subject tells which context is meant.
            try:
                return client.get_schema(number, subject, form)
            except SchemaRegistryError as error:
                if error.http_status_code != 404:
                    raise
            return client.get_schema(number, None, form)  # subjects may be named in another way
        except SchemaRegistryError as error:
            is_unclear = error.error_code != _SCHEMA_NOT_FOUND and form == _TEXT
            if is_unclear and error.http_status_code in _BAD_REQUEST:
                # The id is at fault, or the address is. Only a registry denies having this one.
                client.get_schema(_UNUSED_ID)
            raise


def _reader_or_problem(kind: str, sources: dict[str, str]) -> Any:
    try:
        with _blaming(InputError, "its registered schema cannot be read"):
            return _reader_for(kind)(sources)
    except InputError as error:
        return str(error)


def _unframe(data: bytes, message: Message, part: str, kind: str) -> tuple[SchemaId, bytes]:
    schema_id = SchemaId(kind)
    with _blaming(InputError, f"the {part} has a broken Schema Registry frame"):
        context = SerializationContext(
            message.topic() or "", MessageField(part), headers_of(message)
        )
        return schema_id, dual_schema_id_deserializer(data, context, schema_id).read()
