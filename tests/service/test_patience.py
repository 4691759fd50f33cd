import threading

import pytest

from dynsim.kafka.errors import Interrupted
from dynsim.kafka.patience import within


def test_a_call_that_never_returns_is_left_behind():
    released = threading.Event()
    with pytest.raises(Interrupted, match="could not wait"):
        within(0.01, "wait", released.wait)
    released.set()


def test_an_error_comes_through():
    with pytest.raises(ZeroDivisionError):
        within(60, "divide", lambda: 1 / 0)
