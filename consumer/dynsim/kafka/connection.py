"""Makes Kafka clients, all from one address and one set of the user's properties."""

import logging
import math
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from dynsim.errors import DynsimError, InputError
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.properties import check_properties, unknown_property

log = logging.getLogger(__name__)

Client = TypeVar("Client")
# Takes sasl.oauthbearer.config, and returns a token and its expiry in Unix seconds.
TokenCallback = Callable[[str], tuple[Any, ...]]

_SECONDS_BETWEEN_WARNINGS = 10
# A connection that owes a reply for this long is replaced. A transaction has its own limit.
REPLY_TIMEOUT = {"socket.timeout.ms": 10_000}
_LEAST_MS_TO_JOIN = 30_000
_SIZE_LIMITS = {"message.max.bytes", "receive.message.max.bytes"}
_COMMON_DEFAULTS = {
    "reconnect.backoff.max.ms": 1000,
    "topic.metadata.refresh.interval.ms": 5000,
    "socket.keepalive.enable": True,
    "socket.nagle.disable": True,
    "allow.auto.create.topics": False,
}
_CONSUMER_DEFAULTS = {
    **REPLY_TIMEOUT,
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "group.protocol": "classic",
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,
    "heartbeat.interval.ms": 300,  # which is how long a rebalance can go unnoticed
    "fetch.queue.backoff.ms": 5,
    "fetch.error.backoff.ms": 100,
}
_PRODUCER_DEFAULTS = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",  # as Java's producer does
    "retry.backoff.ms": 20,
}


class _ClientLog:
    """Takes librdkafka's own log. Every client repeats the same news, so it is shown on request."""

    def __init__(self, level: int, no_token: Callable[[str], None]) -> None:
        self._level, self._no_token = level, no_token

    def log(self, severity: int, text: str, *arguments: object) -> None:
        if arguments[:1] == ("OIDC",) and severity >= logging.ERROR:
            self._no_token(str(arguments[-1]))  # only this line has the endpoint's status code
        log.log(self._level, text, *arguments)


class Connection:
    """`token_callback` gives the tokens for `sasl.mechanism=OAUTHBEARER`."""

    def __init__(
        self,
        bootstrap_servers: str,
        properties: Mapping[str, str] | None = None,
        token_callback: TokenCallback | None = None,
    ) -> None:
        self.bootstrap_servers = bootstrap_servers
        self._properties = dict(properties or {})
        check_properties(self._properties)
        self._token_callback = token_callback
        self._warned_at = {"error": time.monotonic()}
        self.last_error = "no answer"
        self._refusal: str | None = None
        self._reached = self._is_quiet = False

    def admin(self) -> AdminClient:
        return self._make(AdminClient, REPLY_TIMEOUT, {})

    def consumer(
        self, group: str, own: Mapping[str, Any], defaults: Mapping[str, Any] | None = None
    ) -> Consumer:
        # This is also how long a member waits for the reply that lets it into its group.
        session = self._properties.get("session.timeout.ms", "")
        to_join = max(_LEAST_MS_TO_JOIN, int(session) if session.isdecimal() else 0)
        defaults = {**_CONSUMER_DEFAULTS, "max.poll.interval.ms": to_join, **(defaults or {})}
        if self._properties.keys() & _SIZE_LIMITS:  # the client then fits its fetches to those
            defaults.pop("fetch.max.bytes", None)
        return self._make(Consumer, defaults, {"group.id": group, **own})

    def producer(self, defaults: Mapping[str, Any], own: Mapping[str, Any]) -> Producer:
        return self._make(Producer, {**_PRODUCER_DEFAULTS, **defaults}, own)

    def note_reached(self) -> None:
        """From now on a refusal may pass, so it is logged and no longer raised."""
        self._reached, self._refusal = True, None

    def expect_broker_to_stop(self) -> None:
        """Clients that are still about then say nothing of it."""
        self._is_quiet = True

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
        if self._token_callback:
            config["oauth_cb"] = self._fetch_token
        try:
            logger = _ClientLog(level, self._note_no_token)
            return kind({**config, "logger": logger, "error_cb": self._note_error})
        except KafkaException as exception:
            if exception.args[0].code() == KafkaError.SASL_AUTHENTICATION_FAILED:
                self.raise_if_refused()
                raise Interrupted(
                    "the token callback gave no usable token within 10 s; it must return one and "
                    "its expiry in Unix seconds, and needs sasl.mechanism=OAUTHBEARER"
                ) from None
            problem = exception.args[0].str()
        except (TypeError, ValueError) as error:
            problem = str(error)
        if unknown := re.search(r'No such configuration property: "(.*)"', problem):
            raise unknown_property(unknown[1])
        raise InputError(f"bad Kafka setting: {problem}")

    def _fetch_token(self, config: str) -> tuple[Any, ...]:
        assert self._token_callback is not None
        try:
            token, expiry, *rest = self._token_callback(config)
            return (token, float(expiry), *rest)
        except Exception as error:  # the client would drop it without a word
            self._note_refusal(
                "token", f"the token callback failed: {type(error).__name__}: {error}"
            )
            raise

    def _note_error(self, error: KafkaError) -> None:
        code, text = error.code(), error.str()
        if code == KafkaError._ALL_BROKERS_DOWN or "OAuth callback raised" in text:
            return
        self.last_error = text
        if code == KafkaError._AUTHENTICATION and "Failed to acquire" in text:
            self._note_no_token(text)
        elif code == KafkaError._AUTHENTICATION and "Disconnected" not in text:
            self._note_refusal(
                "login", f"Kafka refused the login: {text}; check the sasl.* settings"
            )
        elif code == KafkaError._SSL and "certificate" in text:
            self._note_refusal("TLS", f"TLS failed: {text}; check the ssl.* settings")
        else:
            self._warn("error", f"Kafka: {text}")

    def _note_no_token(self, cause: str) -> None:
        self._note_refusal("token", f"got no OAuth token: {cause}; check sasl.oauthbearer.*")

    def _note_refusal(self, kind: str, refusal: str) -> None:
        if self._reached:
            self._warn(kind, refusal)
        else:
            self._refusal = self._refusal or refusal

    def _warn(self, kind: str, text: str) -> None:
        """Each kind has its own pace, so that time-outs do not drown the refusal behind them."""
        since_last = time.monotonic() - self._warned_at.get(kind, -math.inf)
        if since_last > _SECONDS_BETWEEN_WARNINGS and not self._is_quiet:
            self._warned_at[kind] = time.monotonic()
            log.warning("%s", text)
