"""Who may ask, who may write, and how many may wait."""

import functools
import hashlib
import hmac
import ipaddress

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException

from dynsim.errors import excerpt
from dynsim.http.settings import ServerSettings


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower().rpartition(".")[2] == "localhost"


def _digest(key: str, encoding: str) -> bytes:
    """Digests have one length, so a comparison tells nothing of a key's."""
    return hashlib.sha256(key.encode(encoding)).digest()


def _host_name(header: str) -> str:
    return header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]


class Guard:
    def __init__(self, settings: ServerSettings) -> None:
        self._settings = settings
        self._digests = [_digest(key, "utf-8") for key in settings.keys]
        self._is_local = functools.lru_cache(64)(lambda host: is_loopback(_host_name(host)))

    def admit(self, headers: Headers) -> None:
        if self._digests:
            scheme, _, key = headers.get("authorization", "").partition(" ")
            given = _digest(key.strip(" "), "latin-1")
            matches = sum(hmac.compare_digest(given, each) for each in self._digests)
            if scheme.lower() != "bearer" or not matches:
                problem = (
                    "this needs the header Authorization: Bearer KEY, with a key of this server"
                )
                raise HTTPException(401, problem, {"WWW-Authenticate": "Bearer"})
        # Any site can point a name of its own at loopback, and its pages then count as ours.
        elif not self._settings.is_open and not self._is_local(
            host := headers.get("host", "localhost")
        ):
            raise HTTPException(
                403,
                f"it was asked for as {excerpt(host)}, which is not a name of loopback; "
                "behind a proxy, start it with --api-key-file or --no-auth",
            )

    def admit_a_write(self, headers: Headers) -> None:
        """A browser names the site that writes, and sends JSON to another only if allowed."""
        origin = headers.get("origin")
        is_ours = origin is None or origin.partition("://")[2] == headers.get("host")
        if not is_ours and origin not in self._settings.cors_origins:
            raise HTTPException(
                403, f"a page at {excerpt(origin)} may not write; see --cors-origin"
            )
        if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
            raise HTTPException(415, "events need the header Content-Type: application/json")


class Room:
    """Holds a bounded number of requests, and turns the rest away."""

    def __init__(self, places: int) -> None:
        self._free = places

    def __enter__(self) -> None:
        if not self._free:
            raise overloaded()
        self._free -= 1

    def __exit__(self, *_: object) -> None:
        self._free += 1


def overloaded() -> HTTPException:
    return HTTPException(503, "the server is overloaded; ask again soon", {"Retry-After": "1"})
