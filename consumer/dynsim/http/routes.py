"""The routes. A query is one short call into C, so it runs on the event loop itself."""

import asyncio
import functools
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import Future
from importlib.resources import files

import msgspec
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import ASGIApp, Receive, Scope, Send

from dynsim.core.native import guarding_memory
from dynsim.core.queries.protocol import Outcome
from dynsim.errors import DynsimError, InputError, excerpt
from dynsim.http import questions
from dynsim.http.backend import Backend, Sender
from dynsim.http.guards import Guard, Room, overloaded
from dynsim.http.metrics import ServerMetrics
from dynsim.http.openapi import document
from dynsim.http.settings import MAX_BODY_BYTES, ServerSettings

log = logging.getLogger(__name__)

Handler = Callable[[Request], Awaitable[Response]]

_LONGEST_IN_LINE = 1  # seconds, after which a page has given up
_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}
_PAGE_HEADERS = _HEADERS | {
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'"
}
_PAGE = {
    "/": ("index.html", "text/html"),
    "/page.js": ("page.js", "text/javascript"),
    "/page.css": ("page.css", "text/css"),
}


def _json(body: object, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(
        msgspec.json.encode(body), status, {**_HEADERS, **(headers or {})}, "application/json"
    )


def _refusal(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return _json({"error": error.detail}, error.status_code, error.headers)
    if isinstance(error, InputError | ClientDisconnect):
        return _json({"error": str(error) or "the body was cut short"}, 400)
    if isinstance(error, DynsimError | MemoryError):
        return _json(
            {"error": str(error) or "the server ran out of memory"}, 503, {"Retry-After": "1"}
        )
    log.error("this is a bug in dynsim", exc_info=error)
    return _json({"error": "this is a bug in dynsim; the server's log has the details"}, 500)


class _Endpoint:
    """It stands in for Starlette's layers of error handling, which cost a tenth of a query."""

    def __init__(self, handler: Handler, *methods: str) -> None:
        self._handler, self._methods = handler, (*methods, *["HEAD"] * ("GET" in methods))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] in self._methods:
            response = await self._handler(Request(scope, receive))
        else:
            problem = f"there is no {scope['method']} {excerpt(scope['path'])}; see /openapi.json"
            response = _json(
                {"error": problem},
                405 if self._methods else 404,
                {"Allow": ", ".join(self._methods)},
            )
        await response(scope, receive, send)


def _constant(content: bytes, kind: str) -> Handler:
    async def handle(_: Request) -> Response:
        return Response(content, headers=_PAGE_HEADERS, media_type=kind)

    return handle


class _Handlers:
    def __init__(self, backend: Backend, send: Sender | None, settings: ServerSettings) -> None:
        self._backend, self._send, self._seconds = backend, send, settings.wait_seconds
        self._guard, self._metrics = Guard(settings), ServerMetrics(backend)
        # Those who wait for others take no place from those who can be answered at once.
        self._line, self._uploads, self._kafka = (Room(settings.max_waiting) for _ in range(3))

    def route(self, name: str, handler: Handler, *methods: str) -> Route:
        async def guarded(request: Request) -> Response:
            started = time.perf_counter()
            try:
                self._guard.admit(request.headers)
                response = await handler(request)
            except Exception as error:
                response = _refusal(error)
            self._metrics.note(name, response.status_code, time.perf_counter() - started)
            return response

        return Route(f"/v1/{name}", _Endpoint(guarded, *methods))

    async def answer(self, question: questions.Question, request: Request) -> Response:
        body = await self._body(request) if request.method == "POST" else b""
        with self._line:
            await self._take_turn()
        query, fresh = question.read(request.scope["query_string"], body)
        if fresh:
            query.check(self._backend.index().config)
            await self._wait_for(
                self._backend.catching_up,
                "it has not caught up with Kafka, so the answer would not be fresh",
            )
        lag = self._backend.lag_seconds()
        with guarding_memory():
            return _json(questions.body_of_answer(query, self._backend.ask(query), lag))

    async def descriptions(self, request: Request) -> Response:
        items = questions.described_items(request.scope["query_string"])
        rows = [row._asdict() for row in map(self._backend.index().description, items) if row]
        return _json(questions.body_of_rows(rows, Outcome(), self._backend.lag_seconds()))

    async def info(self, _: Request) -> Response:
        index = self._backend.index()
        facts = {"users": len(index), "keep_items": index.config.keep_items}
        return _json(facts | {"allow_writes": bool(self._send)})

    async def events(self, request: Request) -> Response:
        if not self._send:
            raise HTTPException(403, "this server only reads; --allow-writes lets it send events")
        self._guard.admit_a_write(request.headers)
        questions.options_in_url(request.scope["query_string"], {})
        events = questions.events_in(await self._body(request))
        await self._wait_for(
            functools.partial(self._send, events),
            "Kafka has not confirmed the events, though some may yet arrive",
        )
        return _json({"accepted": len(events)}, 202)

    async def health(self, _: Request) -> Response:
        return (
            _json({"status": "ok"})
            if self._backend.is_alive()
            else _refusal(DynsimError("it has stopped following its app"))
        )

    async def readiness(self, _: Request) -> Response:
        try:
            self._backend.index()
        except DynsimError as error:
            return _refusal(error)
        return _json({"status": "ok"})

    async def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self._metrics.registry), media_type=CONTENT_TYPE_LATEST)

    async def _take_turn(self) -> None:
        """All requests that have arrived join the line, before the first of them is answered."""
        joined = time.monotonic()
        await asyncio.sleep(0)
        if time.monotonic() - joined > _LONGEST_IN_LINE:
            raise overloaded()

    async def _body(self, request: Request) -> bytes:
        too_long = HTTPException(413, f"the body is longer than {MAX_BODY_BYTES:,} bytes")
        if int(request.headers.get("content-length", 0)) > MAX_BODY_BYTES:
            raise too_long
        body = bytearray()
        try:
            with self._uploads:
                async with asyncio.timeout(self._seconds):
                    async for part in request.stream():
                        body += part
                        if len(body) > MAX_BODY_BYTES:
                            raise too_long
        except TimeoutError:
            raise HTTPException(
                408, f"the body took over {self._seconds:g} s", {"Connection": "close"}
            ) from None
        return bytes(body)

    async def _wait_for(self, begin: Callable[[], Future[None]], problem: str) -> None:
        try:
            with self._kafka:
                await asyncio.wait_for(asyncio.wrap_future(begin()), self._seconds)
        except TimeoutError:
            raise DynsimError(f"after {self._seconds:g} s, {problem}") from None


def application(backend: Backend, send: Sender | None, settings: ServerSettings) -> ASGIApp:
    """Without `send`, it only reads."""
    handlers, page = _Handlers(backend, send, settings), files("dynsim.http") / "page"
    routes = [
        *(
            handlers.route(q.name, functools.partial(handlers.answer, q), "GET", "POST")
            for q in questions.QUESTIONS
        ),
        handlers.route("descriptions", handlers.descriptions, "GET"),
        handlers.route("info", handlers.info, "GET"),
        handlers.route("events", handlers.events, "POST"),
    ]
    open_to_all = {
        path: _constant((page / name).read_bytes(), kind) for path, (name, kind) in _PAGE.items()
    } | {
        "/healthz": handlers.health,
        "/readyz": handlers.readiness,
        "/metrics": handlers.metrics,
        "/openapi.json": _constant(msgspec.json.encode(document(settings)), "application/json"),
    }
    routes += (Route(path, _Endpoint(handler, "GET")) for path, handler in open_to_all.items())
    router = Router(routes, redirect_slashes=False, default=_Endpoint(handlers.health))
    if not settings.cors_origins:
        return router
    return CORSMiddleware(router, settings.cors_origins, ["GET", "POST"], ["Authorization"])
