"""Makes Kafka clients, all from one address and one set of the user's properties."""

import logging
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from dynsim.errors import DynsimError, InputError
from dynsim.kafka.properties import check_properties, unknown_property

log = logging.getLogger(__name__)

Client = TypeVar("Client")

_SECONDS_BETWEEN_WARNINGS = 10
_COMMON_DEFAULTS = {
    "reconnect.backoff.max.ms": 1000,
    "topic.metadata.refresh.interval.ms": 5000,
    "socket.keepalive.enable": True,
    "socket.nagle.disable": True,
    "allow.auto.create.topics": False,
}
_CONSUMER_DEFAULTS = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 1000,
    "fetch.wait.max.ms": 50,  # a new assignment waits for the fetch in flight
    "fetch.queue.backoff.ms": 5,
    "fetch.error.backoff.ms": 100,
}
_PRODUCER_DEFAULTS = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",  # as Java's producer does
    "compression.type": "lz4",
    "retry.backoff.ms": 20,
}


class _ClientLog:
    """Takes librdkafka's own log. Every client repeats the same news, so it is shown on request."""

    def __init__(self, level: int) -> None:
        self._level = level

    def log(self, _level: int, text: str, *arguments: object) -> None:
        log.log(self._level, text, *arguments)


class Connection:
    def __init__(self, bootstrap_servers: str, properties: Mapping[str, str] | None = None) -> None:
        self.bootstrap_servers = bootstrap_servers
        self._properties = dict(properties or {})
        check_properties(self._properties)
        self._warned_at = time.monotonic()
        self.last_error = "no answer"
        self._refusal: str | None = None

    def admin(self) -> AdminClient:
        return self._make(AdminClient, {}, {})

    def consumer(self, group: str, own: Mapping[str, Any]) -> Consumer:
        return self._make(Consumer, _CONSUMER_DEFAULTS, {"group.id": group, **own})

    def producer(self, defaults: Mapping[str, Any], own: Mapping[str, Any]) -> Producer:
        return self._make(Producer, {**_PRODUCER_DEFAULTS, **defaults}, own)

    def raise_if_refused(self) -> None:
        """Raises if the broker turned down our credentials, or we its certificate."""
        if self._refusal:
            raise DynsimError(self._refusal)

    def _make(
        self, kind: Callable[..., Client], defaults: Mapping[str, Any], own: Mapping[str, Any]
    ) -> Client:
        level = logging.INFO if "debug" in self._properties else logging.DEBUG
        config = {"client.id": "dynsim", **_COMMON_DEFAULTS, **defaults, **self._properties, **own}
        config["bootstrap.servers"] = self.bootstrap_servers
        try:
            return kind({**config, "logger": _ClientLog(level), "error_cb": self._note_error})
        except KafkaException as exception:
            problem = exception.args[0].str()
        except (TypeError, ValueError) as error:
            problem = str(error)
        if unknown := re.search(r'No such configuration property: "(.*)"', problem):
            raise unknown_property(unknown[1])
        raise InputError(f"bad Kafka setting: {problem}")

    def _note_error(self, error: KafkaError) -> None:
        if error.code() == KafkaError._ALL_BROKERS_DOWN:
            return
        self.last_error = error.str()
        if error.code() == KafkaError._AUTHENTICATION and "Disconnected" not in error.str():
            self._refusal = f"Kafka refused the login: {error.str()}; check the sasl.* settings"
        elif error.code() == KafkaError._SSL and "certificate" in error.str():
            self._refusal = f"TLS failed: {error.str()}; check the ssl.* settings"
        elif time.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS:
            self._warned_at = time.monotonic()
            log.warning("Kafka: %s", error.str())
