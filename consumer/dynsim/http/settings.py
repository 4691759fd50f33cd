"""What a server is told, and its fixed limits."""

from dataclasses import dataclass, field

MAX_HEAD_BYTES = 1 << 16
MAX_BODY_BYTES = 1 << 20
MAX_EVENTS = 10_000
MAX_ROWS = 1000
MAX_OFFSET = 10_000
MAX_COMPARED = 100


@dataclass(frozen=True)
class ServerSettings:
    """Unless it has `keys` or `is_open`, it answers only to the names of loopback."""

    keys: tuple[str, ...] = field(default=(), repr=False)
    is_open: bool = False
    cors_origins: tuple[str, ...] = ()
    max_waiting: int = 256
    wait_seconds: float = 5  # for a body, for `fresh`, and for Kafka to take events
