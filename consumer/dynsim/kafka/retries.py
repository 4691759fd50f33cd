"""Time limits and retries, for where the client's own do not hold."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

from dynsim.kafka.errors import Interrupted, Unsupported

T = TypeVar("T")

_FIRST_TIMEOUT, _LONGEST_TIMEOUT = 2.0, 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 0.5


def keep_asking(question: Callable[[float], T], seconds: float, stop: threading.Event) -> T:
    """Repeats a question that is interrupted, and gives it a longer timeout each time."""
    deadline, timeout, pause = time.monotonic() + seconds, _FIRST_TIMEOUT, _FIRST_PAUSE
    while True:
        asked_at = time.monotonic()
        try:
            return question(max(min(timeout, deadline - asked_at), 1))
        except (Interrupted, Unsupported):
            if time.monotonic() > deadline or stop.wait(pause):
                raise
        pause = min(2 * pause, _LONGEST_PAUSE)
        timeout = min(max(timeout, 2 * (time.monotonic() - asked_at)), _LONGEST_TIMEOUT)


def within(seconds: float, doing: str, call: Callable[[], object]) -> None:
    """Runs the call in a thread, which is left behind if it does not return in time.

    If a group's coordinator has left the cluster, librdkafka waits to send a transaction's offsets
    until some connection changes, whatever its timeout. The caller must not use that client again.
    """
    outcome: Future[object] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name=doing, daemon=True).start()
    try:
        outcome.result(seconds)
    except TimeoutError:
        raise Interrupted(f"could not {doing}: no answer within {seconds:g} s") from None
