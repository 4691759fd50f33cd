"""A time limit that holds even where the client's own does not."""

import threading
from collections.abc import Callable
from concurrent.futures import Future

from dynsim.kafka.errors import Interrupted


def within(seconds: float, doing: str, call: Callable[[], object]) -> None:
    """Runs the call in a thread, which is left behind if it does not return in time.

    After a broker's restart, librdkafka can wait for ever to send a transaction's offsets, whatever
    timeout it was given. The caller must never use that client again.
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
