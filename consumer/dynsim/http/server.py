"""Runs an application on uvicorn, until a signal or its owner stops it."""

import asyncio
import logging
import signal
import socket
import threading
from http import HTTPStatus
from typing import Any, cast

import msgspec
import uvicorn
from starlette.types import ASGIApp
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from dynsim.errors import DynsimError
from dynsim.http.settings import MAX_HEAD_BYTES

log = logging.getLogger(__name__)

_SECONDS_TO_FINISH = 20
_SECONDS_IDLE = 75  # longer than a proxy or a pool usually keeps a connection
_TOO_LONG = f"the URL and headers may take {MAX_HEAD_BYTES:,} bytes; POST takes long lists"
_NOT_HTTP = f"this is not valid HTTP. Ids need percent-encoding, and {_TOO_LONG}"


class _OneWrite:
    """A transport that sends a response's head with its body. Two writes wake the caller twice."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 200") and data.endswith(b"\r\n\r\n"):
            self._head = data
            asyncio.get_running_loop().call_soon(self._flush)  # in case no body follows
        else:
            data, self._head = self._head + data, b""
            self._transport.write(data)

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        if self._head and not self._transport.is_closing():
            self.write(b"")


class _BoundedProtocol(HttpToolsProtocol):
    """Its base would hold a URL and headers of any length."""

    _head_bytes: int | None = 0  # None in a body

    def connection_made(self, transport: Any) -> None:
        super().connection_made(cast(asyncio.Transport, _OneWrite(transport)))

    def data_received(self, data: bytes) -> None:
        if self._head_bytes is not None:
            self._head_bytes += len(data)
        super().data_received(data)
        if (self._head_bytes or 0) > MAX_HEAD_BYTES and not self.transport.is_closing():
            self._refuse(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, _TOO_LONG)

    def on_headers_complete(self) -> None:
        self._head_bytes = None
        if len(self.url) > MAX_HEAD_BYTES:
            raise ValueError(_TOO_LONG)  # the parser then fails, which gives a 400
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._head_bytes = 0
        super().on_message_complete()

    def send_400_response(self, msg: str) -> None:
        self._refuse(HTTPStatus.BAD_REQUEST, _NOT_HTTP)

    def _refuse(self, status: HTTPStatus, problem: str) -> None:
        body = msgspec.json.encode({"error": problem})
        head = f"HTTP/1.1 {status.value} {status.phrase}\r\ncontent-type: application/json\r\n"
        self.transport.write(
            f"{head}content-length: {len(body)}\r\nconnection: close\r\n\r\n".encode() + body
        )
        self.transport.close()


def listening_on(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise DynsimError(
            f"cannot serve on {host}:{port}: {error.strerror}; "
            "choose another --port, or 0 for any free one"
        ) from None


class Server:
    def __init__(self, application: ASGIApp) -> None:
        config = uvicorn.Config(
            application,
            http=_BoundedProtocol,
            ws="none",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=_SECONDS_IDLE,
            timeout_graceful_shutdown=_SECONDS_TO_FINISH,
        )
        logging.getLogger("uvicorn").handlers = logging.getLogger("dynsim").handlers
        self._server = uvicorn.Server(config)

    def stop(self) -> None:
        """It finishes the open requests. Any thread may call it."""
        self._server.should_exit = True

    def run(self, listener: socket.socket) -> None:
        # uvicorn raises a signal again once it has stopped, which would end the process uncleanly.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT):
                signal.signal(number, lambda *_: self.stop())
        host, port = listener.getsockname()[:2]
        log.info("serving http://%s:%d/", f"[{host}]" if ":" in host else host, port)
        self._server.run([listener])
