"""Decodes Avro and JSON Schema messages with the schemas in a Schema Registry."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from confluent_kafka.schema_registry import (
    SchemaRegistryClient,
    SchemaRegistryError,
    dual_schema_id_deserializer,
)
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.common.serde import SchemaId
from confluent_kafka.serialization import MessageField, SerializationContext

from dynsim.errors import DynsimError, InputError
from dynsim.formats.decoding import MAX_MESSAGE_BYTES, check_nesting, decode
from dynsim.formats.messages import Message, headers_of
from dynsim.kafka.errors import Interrupted

_SCHEMA_NOT_FOUND = 40403
_NOT_ALLOWED = (401, 403)
_BAD_REQUEST = (400, 404, 422)
_UNUSED_ID = 2**31 - 1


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
        # Reading Avro may fetch the schemas that the first one refers to.
        if type(error).__module__.startswith("httpx"):
            raise Interrupted(f"cannot reach the Schema Registry: {error}") from None
        raise culprit(f"{problem}: {error}") from None


class Registry:
    def __init__(self, url: str, properties: Mapping[str, str]) -> None:
        with _blaming(InputError, "bad Schema Registry setting"):
            config = {"url": url, "timeout": 5, "max.retries": 0, **properties}
            self._client = SchemaRegistryClient(config)
        self._avro = AvroDeserializer(self._client, conf={"subject.name.strategy.type": "TOPIC"})

    def decode(self, data: bytes, message: Message, part: str) -> Any:
        if len(data) > MAX_MESSAGE_BYTES:
            raise InputError(f"the {part} is longer than {MAX_MESSAGE_BYTES:,} bytes")
        topic, field = message.topic() or "", MessageField(part)
        schema_id = SchemaId("AVRO")
        with _blaming(InputError, f"the {part} has a broken Schema Registry frame"):
            context = SerializationContext(topic, field, headers_of(message))
            body = dual_schema_id_deserializer(data, context, schema_id).read()
        with _blaming(Interrupted, "the Schema Registry's answer was not a schema"):
            schema = self._look_up(schema_id)
        if schema.schema_type == "JSON":
            return decode(body)
        if schema.schema_type not in ("AVRO", None):
            raise InputError(f"{schema.schema_type} is not supported; use Avro or JSON Schema")
        # The client refuses a short body whose schema is named in a header, so it gets a prefix.
        prefix = schema_id.guid_to_bytes() if schema_id.id is None else schema_id.id_to_bytes()
        with _blaming(InputError, f"the {part} does not match its registered schema"):
            value = self._avro(prefix + body, SerializationContext(topic, field))
        check_nesting(value)
        return value

    def _look_up(self, schema_id: SchemaId) -> Any:
        try:
            if schema_id.id is None:
                return self._client.get_schema_by_guid(str(schema_id.guid))
            return self._client.get_schema(schema_id.id)
        except SchemaRegistryError as error:
            if error.error_code != _SCHEMA_NOT_FOUND and error.http_status_code in _BAD_REQUEST:
                # The id is at fault, or the address is. Only a registry denies having this one.
                self._client.get_schema(_UNUSED_ID)
            raise
