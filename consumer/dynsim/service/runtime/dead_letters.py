"""What becomes of messages that cannot be read."""

from collections import deque
from collections.abc import Sequence

from dynsim.errors import DynsimError, excerpt
from dynsim.formats.messages import headers_of
from dynsim.kafka.records import ANY_PARTITION, Message, Record, offset_of, partition_of

WINDOW_MESSAGES = 1000
_KEY_BYTES, _VALUE_BYTES, _HEADER_BYTES = 50_000, 900_000, 20_000


def dead_letter(topic: str, message: Message, reason: str) -> Record:
    """Keeps the key, value and headers, cut and marked as cut if they would not fit a record."""
    key, value, source = message.key(), message.value(), partition_of(message)
    own = headers_of(message)
    headers_fit = sum(len(n.encode()) + len(data or b"") + 10 for n, data in own) <= _HEADER_BYTES
    notes = {
        "reason": reason[:2000],
        "topic": source.topic,
        "partition": source.number,
        "offset": offset_of(message),
    }
    if not headers_fit or len(key or b"") > _KEY_BYTES or len(value or b"") > _VALUE_BYTES:
        notes["truncated"] = f"key {len(key or b'')} bytes, value {len(value or b'')} bytes"
    headers = [
        (f"dynsim.{name}", str(note).encode(errors="replace")) for name, note in notes.items()
    ]
    headers += own if headers_fit else []
    return Record(
        topic, ANY_PARTITION, key and key[:_KEY_BYTES], value and value[:_VALUE_BYTES], headers
    )


class BadShareGuard:
    """Stops a wrong mapping before it drains a whole topic into the dead letters."""

    def __init__(self, max_share: float) -> None:
        self._max_share = max_share
        self._runs: deque[tuple[int, int]] = deque()
        self._messages = self._bad = 0

    def note(self, messages: int, rejected: Sequence[tuple[Message, str]]) -> None:
        self._runs.append((messages, len(rejected)))
        self._messages += messages
        self._bad += len(rejected)
        while self._messages - self._runs[0][0] >= WINDOW_MESSAGES:
            old_messages, old_bad = self._runs.popleft()
            self._messages -= old_messages
            self._bad -= old_bad
        if (
            rejected
            and self._messages >= WINDOW_MESSAGES
            and self._bad > self._max_share * self._messages
        ):
            message, reason = rejected[-1]
            raise DynsimError(
                f"{self._bad:,} of the last {self._messages:,} messages are bad, so the field "
                f"mapping may be wrong. For example, {partition_of(message)} at offset "
                f"{offset_of(message)} holds {excerpt(message.value(), 200)}: {reason}. Try "
                "dynsim check; or set --max-bad-share 1 to send them all to the dead letters"
            )
