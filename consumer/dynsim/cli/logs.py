"""Logs on standard error, as text or JSON, with no secrets and no control characters."""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Literal

from dynsim.formats.output import printable

Style = Literal["plain", "text", "json"]

_secrets: set[str] = set()
_SHORTEST_HIDDEN = 3  # hiding anything shorter would garble every message


def hide(secret: str) -> None:
    if len(secret) >= _SHORTEST_HIDDEN:
        _secrets.add(secret)


def _without_secrets(text: str) -> str:
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "[hidden]")
    return text


class _Formatter(logging.Formatter):
    def __init__(self, style: Style) -> None:
        super().__init__()
        self._kind = style

    def format(self, record: logging.LogRecord) -> str:
        message, level = _without_secrets(record.getMessage()), record.levelname.lower()
        trace = _without_secrets(self.formatException(record.exc_info)) if record.exc_info else ""
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        if self._kind == "json":
            fields = {"time": time, "level": level, "thread": record.threadName, "message": message}
            return json.dumps(fields | ({"traceback": trace} if trace else {}))
        if self._kind == "text":
            prefix = f"{time} {level:<7} "
        else:
            prefix = "dynsim: " + f"{level}: " * (record.levelno > logging.INFO)
        return "\n".join(map(printable, [prefix + message, *trace.splitlines()]))


class _StandardError(logging.Handler):
    """Looks up the stream each time, since a progress bar replaces it while it is shown."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # a full disk or a closed pipe under the log must not stop the work


def set_up_logs(style: Style, level: str = "info") -> None:
    handler = _StandardError()
    handler.setFormatter(_Formatter(style))
    logger = logging.getLogger("dynsim")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(level.upper())
