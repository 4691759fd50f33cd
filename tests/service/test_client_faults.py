import threading

import pytest
from confluent_kafka import KafkaError, KafkaException

from dynsim.kafka.errors import Interrupted, attempting
from dynsim.kafka.patience import within


def test_a_call_that_never_returns_is_left_behind():
    released = threading.Event()
    with pytest.raises(Interrupted, match="could not wait"):
        within(0.01, "wait", released.wait)
    released.set()


def test_a_fencing_that_the_binding_reports_as_a_system_error_is_survived():
    with pytest.raises(Interrupted, match="fenced"), attempting("commit"):
        raise SystemError from KafkaException(KafkaError(KafkaError._FENCED, "fenced", fatal=True))


def test_an_error_comes_through():
    with pytest.raises(ZeroDivisionError):
        within(60, "divide", lambda: 1 / 0)
