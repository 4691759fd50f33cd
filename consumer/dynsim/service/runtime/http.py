"""Serves /metrics, /healthz and /readyz."""

import socket
import threading
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, generate_latest

from dynsim.errors import DynsimError

# Returns what is wrong, or None.
Probe = Callable[[], str | None]


class _Handler(BaseHTTPRequestHandler):
    server: "StatusServer"
    timeout = 10

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            self._answer(HTTPStatus.OK, generate_latest(self.server.registry), CONTENT_TYPE_LATEST)
        elif path in self.server.probes:
            problem = self.server.probes[path]()
            status = HTTPStatus.SERVICE_UNAVAILABLE if problem else HTTPStatus.OK
            self._answer(status, f"{problem or 'ok'}\n".encode())
        else:
            self._answer(HTTPStatus.NOT_FOUND, b"try /metrics, /healthz or /readyz\n")

    def _answer(self, status: HTTPStatus, body: bytes, kind: str = "text/plain") -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: object) -> None:
        """Probes come every few seconds, and would drown the log."""


class StatusServer(ThreadingHTTPServer):
    def __init__(
        self, address: tuple[str, int], registry: CollectorRegistry, alive: Probe, ready: Probe
    ) -> None:
        self.registry = registry
        self.probes = {"/healthz": alive, "/readyz": ready}
        self.address_family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise DynsimError(
                f"cannot serve HTTP on {address[0]}:{address[1]}: {error.strerror}; "
                "choose another --http-port, or 0 for any free one"
            ) from None
        threading.Thread(target=self.serve_forever, name="http", daemon=True).start()
