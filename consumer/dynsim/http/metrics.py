"""Every metric that a server exports."""

import functools

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from dynsim.errors import DynsimError
from dynsim.http.backend import Backend

_SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


def _users(backend: Backend) -> int | None:
    try:
        return len(backend.index())
    except DynsimError:
        return None


class ServerMetrics:
    def __init__(self, backend: Backend) -> None:
        registry = self.registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        for name, meaning, read in (
            ("ready", "1 if it has loaded and caught up", lambda: _users(backend) is not None),
            ("users", "Users who hold any item", lambda: _users(backend) or 0),
            ("lag_seconds", "It has every event that is older than this", backend.lag_seconds),
        ):
            Gauge(f"dynsim_server_{name}", meaning, registry=registry).set_function(read)
        requests = Counter(
            "dynsim_http_requests", "Requests", ["route", "status"], registry=registry
        )
        seconds = Histogram(
            "dynsim_http_request_seconds",
            "Time to answer",
            ["route"],
            buckets=_SECONDS,
            registry=registry,
        )
        self._requests = functools.cache(requests.labels)
        self._seconds = functools.cache(seconds.labels)

    def note(self, route: str, status: int, seconds: float) -> None:
        self._requests(route, status).inc()
        self._seconds(route).observe(seconds)
