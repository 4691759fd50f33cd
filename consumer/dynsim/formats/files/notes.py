"""What a reader tells its user: choices, doubts and bad rows. It says each thing once."""

from collections.abc import Callable

from dynsim.errors import InputError
from dynsim.formats.files.options import FileOptions

_BAD_ROWS_SHOWN = 10


class EnoughBadRows(Exception):
    """Ends the reading early, at `most_bad_rows`."""


class Notes:
    """The files of one run share what has been said, through `earlier`."""

    def __init__(
        self,
        options: FileOptions,
        notify: Callable[[str], None],
        warn: Callable[[str], None] | None = None,
        earlier: "Notes | None" = None,
    ) -> None:
        self._options, self._notify = options, notify
        self._warn = warn or (lambda text: notify(f"warning: {text}"))
        self._said: set[str] = earlier._said if earlier else set()
        self.skipped: int = earlier.skipped if earlier else 0
        self.unit = "line"

    def note(self, text: str, topic: str = "") -> None:
        if self._is_new(topic or text):
            self._notify(text)

    def warn(self, text: str, topic: str = "") -> None:
        """Of all warnings with one topic, only the first is given."""
        if self._is_new(topic or text):
            self._warn(text)

    def has_said(self, topic: str) -> bool:
        return topic in self._said

    def reject(self, number: int, problem: str) -> None:
        problem, most = f"{self.unit} {number}: {problem}", self._options.most_bad_rows
        if not self._options.skip_bad_rows:
            raise InputError(f"{problem} (--skip-bad-rows goes on past such rows)") from None
        self.skipped += 1
        if self.skipped <= (most or _BAD_ROWS_SHOWN):
            self._notify(f"skipped {problem}")
        if most and self.skipped >= most:
            raise EnoughBadRows

    def _is_new(self, topic: str) -> bool:
        is_new = topic not in self._said
        self._said.add(topic)
        return is_new
