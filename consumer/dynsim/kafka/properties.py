"""Checks the librdkafka properties that a user passes."""

from collections.abc import Mapping

from dynsim.errors import InputError, suggestion
from dynsim.kafka.records import LEAST_RECORD_LIMIT

# Exactly-once rests on each of these. An empty tuple means that dynsim sets it for each client.
_FIXED: dict[str, tuple[str, ...]] = {
    "enable.auto.commit": ("false",),
    "auto.commit.enable": ("false",),
    "isolation.level": ("read_committed",),
    "enable.idempotence": ("true",),
    "acks": ("all", "-1"),
    "request.required.acks": ("all", "-1"),
    "auto.offset.reset": ("error",),
    "enable.partition.eof": ("true",),
    "allow.auto.create.topics": ("false",),
    "partition.assignment.strategy": ("cooperative-sticky",),
    "group.protocol": ("classic",),
    "delivery.report.only.error": ("false",),
    "transactional.id": (),
    "group.id": (),
    "group.instance.id": (),
}
_INSTEAD = {
    "group.id": "--app-id",
    "transactional.id": "--instance-id",
    "group.instance.id": "--instance-id",
    "bootstrap.servers": "--bootstrap-servers",
    "metadata.broker.list": "--bootstrap-servers",
}
# librdkafka does not list its properties to Python. These serve only to suggest a spelling.
_COMMON = """
    bootstrap.servers client.id client.rack client.dns.lookup security.protocol sasl.mechanism
    sasl.mechanisms sasl.username sasl.password sasl.oauthbearer.method sasl.oauthbearer.client.id
    sasl.oauthbearer.client.secret sasl.oauthbearer.scope sasl.oauthbearer.token.endpoint.url
    sasl.kerberos.service.name sasl.kerberos.principal sasl.kerberos.keytab ssl.ca.location
    ssl.ca.pem ssl.certificate.location ssl.certificate.pem ssl.key.location ssl.key.pem
    ssl.key.password ssl.keystore.location ssl.keystore.password debug batch.size linger.ms
    ssl.endpoint.identification.algorithm enable.ssl.certificate.verification compression.type
    session.timeout.ms heartbeat.interval.ms max.poll.interval.ms transaction.timeout.ms
    request.timeout.ms socket.timeout.ms socket.keepalive.enable message.max.bytes fetch.min.bytes
    fetch.max.bytes fetch.wait.max.ms fetch.queue.backoff.ms max.partition.fetch.bytes
    queued.min.messages queued.max.messages.kbytes queue.buffering.max.messages
    queue.buffering.max.kbytes topic.metadata.refresh.interval.ms reconnect.backoff.max.ms
"""
_SECRET_WORDS = (
    "password",
    "secret",
    "key.pem",
    "token",
    "jaas",
    "oauthbearer.config",
    "user.info",
)


def is_secret(name: str) -> bool:
    return any(word in name for word in _SECRET_WORDS) and not name.endswith(".url")


def unknown_property(name: str) -> InputError:
    return InputError(f"librdkafka has no property {name!r}{suggestion(name, _COMMON.split())}")


def check_properties(properties: Mapping[str, str]) -> None:
    for name, value in properties.items():
        if name in _INSTEAD:
            raise InputError(f"{name} cannot be set as a property; use {_INSTEAD[name]}")
        allowed = _FIXED.get(name.removeprefix("topic."))
        if allowed is not None and value.strip().lower() not in allowed:
            raise InputError(
                f"{name}={value} would break exactly-once processing, which needs {allowed[0]}; "
                "leave it out"
            )
    limit = properties.get("message.max.bytes", "")
    if limit.isdecimal() and int(limit) < LEAST_RECORD_LIMIT:
        raise InputError(f"message.max.bytes must be at least {LEAST_RECORD_LIMIT}")
