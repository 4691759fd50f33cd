"""Builds Kafka messages, and reads them in this process."""

import json

from confluent_kafka import Message

from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import MessageDecoder


def encoded(value):
    return value if value is None or isinstance(value, bytes) else json.dumps(value).encode()


def message(value, key=None, **more):
    return Message("topic", 0, 0, encoded(key), encoded(value), **more)


def read(value, key=None, **mapping):
    return [
        event[:3]
        for event in MessageDecoder(FieldMapping(**mapping), None).events(message(value, key))
    ]
