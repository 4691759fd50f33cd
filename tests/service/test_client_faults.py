import threading

import pytest
from confluent_kafka import KafkaError, KafkaException

from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted, attempting
from dynsim.kafka.membership import Membership
from dynsim.kafka.retries import within
from dynsim.service.runtime.metrics import Metrics


def test_a_call_that_never_returns_is_left_behind():
    released = threading.Event()
    with pytest.raises(Interrupted, match="could not wait"):
        within(0.01, "wait", released.wait)
    released.set()


def test_a_fencing_that_the_binding_reports_as_a_system_error_is_survived():
    with pytest.raises(Interrupted, match="fenced"), attempting("commit"):
        raise SystemError from KafkaException(KafkaError(KafkaError._FENCED, "fenced", fatal=True))


def test_a_shard_whose_gauges_were_never_set_can_be_forgotten():
    metrics = Metrics()
    metrics.restore_progress.labels("3").set(0)
    metrics.forget_shard(3)
    assert (
        metrics.registry.get_sample_value("dynsim_restore_progress_ratio", {"shard": "3"}) is None
    )


def test_a_client_that_is_not_in_its_group_gives_no_metadata(app):
    """Kafka takes a transaction's offsets from a client with no member id, without fencing it."""
    connection = Connection(app.where[1])
    membership = Membership(connection, app.id, [app.topic("absent")], "a", static=False)
    with pytest.raises(Interrupted, match="no longer in the group"):
        membership.metadata()
    membership.close()


def test_an_error_comes_through():
    with pytest.raises(ZeroDivisionError):
        within(60, "divide", lambda: 1 / 0)
