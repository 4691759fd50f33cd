"""Sorts the client's errors into those that pass and those that need an operator."""

import contextlib
from collections.abc import Iterator

from confluent_kafka import KafkaError, KafkaException

from dynsim.errors import DynsimError, StateError
from dynsim.kafka.records import Partition


class Interrupted(DynsimError):
    """Something failed that may work later. A role recovers by reloading what is committed."""


class Rebalanced(Interrupted):
    """The group moved on during a transaction, which is now aborted. It may be tried again."""


class Unsupported(DynsimError):
    """The broker lacks something. One that is just going or coming can seem to, for a moment."""


class TopicRefused(DynsimError):
    """The broker does not allow a topic with these settings."""


class TooFewBrokers(TopicRefused):
    """The cluster cannot hold that many replicas."""


class OffsetGone(StateError):
    def __init__(self, partition: Partition, offset: int) -> None:
        super().__init__(
            f"{partition} no longer holds offset {offset:,}, where reading must go on: retention "
            "or a deletion has removed records that were not yet read. The state is untouched. "
            "Run dynsim accept-gap to go on without them, or dynsim reset to start afresh"
        )


_NOT_ALLOWED = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
}
_WILL_NOT_PASS = {
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.TOPIC_EXCEPTION,
    KafkaError.TOPIC_DELETION_DISABLED,
    KafkaError._INVALID_ARG,
}
_UNSUPPORTED = {getattr(KafkaError, name) for name in dir(KafkaError) if "UNSUPPORTED" in name}
_REFUSALS = {
    KafkaError.INVALID_CONFIG: TopicRefused,
    KafkaError.POLICY_VIOLATION: TopicRefused,
    KafkaError.INVALID_REPLICATION_FACTOR: TooFewBrokers,
}


def translate(error: KafkaError, doing: str) -> DynsimError:
    problem = f"could not {doing}: {error.str()}"
    if error.code() in _NOT_ALLOWED:
        return DynsimError(f"{problem}; grant the ACLs that docs/security.md lists")
    if error.code() in _UNSUPPORTED:
        codec = "compression" in problem.lower() or "message format" in problem.lower()
        remedy = "try -X compression.type=none, or gzip. " * codec
        return Unsupported(
            f"{problem} ({error.name()}); {remedy}"
            "docs/operations.md lists what a broker must support"
        )
    if error.code() in _REFUSALS:
        return _REFUSALS[error.code()](problem)
    return DynsimError(problem) if error.code() in _WILL_NOT_PASS else Interrupted(problem)


@contextlib.contextmanager
def attempting(doing: str) -> Iterator[None]:
    try:
        yield
    except KafkaException as exception:
        raise translate(exception.args[0], doing) from None
    except SystemError as error:
        # The binding runs further callbacks with a fatal error already raised, and trips on it.
        cause = error.__cause__
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if not isinstance(cause, KafkaException):
            raise
        raise translate(cause.args[0], doing) from None
