"""The demo's calls over HTTP, and its server when there is no Kafka."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from http import HTTPStatus
from http.client import HTTPConnection
from typing import Any

import msgspec

from dynsim.core.engine import Engine
from dynsim.core.events import OP_NAMES, Event
from dynsim.core.index import SimilarityIndex
from dynsim.errors import DynsimError
from dynsim.http.backend import FixedIndex
from dynsim.http.settings import ServerSettings

_HOST, _TIMEOUT_SECONDS = "127.0.0.1", 30


class Caller:
    def __init__(self, port: int) -> None:
        self._port, self.url = port, f"http://{_HOST}:{port}"

    def call(self, path: str, body: object = None) -> Any:
        """With a body, it is a POST."""
        with contextlib.closing(HTTPConnection(_HOST, self._port, _TIMEOUT_SECONDS)) as connection:
            method, sent = ("POST", msgspec.json.encode(body)) if body else ("GET", None)
            connection.request(method, path, sent, {"Content-Type": "application/json"})
            answer = msgspec.json.decode((response := connection.getresponse()).read())
        if response.status >= HTTPStatus.BAD_REQUEST:
            raise DynsimError(f"the demo's server refused {path}: {answer['error']}")
        return answer

    def is_ready(self) -> bool:
        with contextlib.suppress(OSError, DynsimError):
            return bool(self.call("/readyz"))
        return False


def send(engine: Engine, events: Sequence[Event]) -> None:
    ops = [OP_NAMES[e.op] for e in events]
    engine.update([e.user for e in events], [e.item or "" for e in events], ops)


@contextlib.contextmanager
def serving(index: SimilarityIndex) -> Iterator[Caller]:
    from dynsim.http.routes import application
    from dynsim.http.server import Server, listening_on

    def apply(events: Sequence[Event]) -> Future[None]:
        send(index, events)
        return backend.catching_up()

    backend = FixedIndex(index, index.ask)
    server = Server(application(backend, apply, ServerSettings()))
    with listening_on(_HOST, 0) as listener:
        (thread := threading.Thread(target=server.run, args=[listener])).start()
        try:
            yield Caller(listener.getsockname()[1])
        finally:
            server.stop()
            thread.join()
