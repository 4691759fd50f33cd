"""What a reader tells its user: choices, doubts and bad rows. It says each thing once."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dynsim.errors import InputError
from dynsim.formats.field_names import Fields
from dynsim.formats.files.options import FileOptions

_BAD_ROWS_SHOWN = 10


class EnoughBadRows(Exception):
    """Ends the reading early, at `most_bad_rows`."""


@dataclass
class Reading:
    """What the files of one run share."""

    files_left: int = 1  # with the one that is open
    event_count: int = 0
    skipped: int = 0
    said: set[str] = field(default_factory=set)
    first_fields: Fields | None = None
    saw_op: bool = False
    basket_lines: int = 0
    floats_changed: set[str] = field(default_factory=set)  # the roles in which 10.0 became 10
    floats_kept: set[str] = field(default_factory=set)
    removals: dict[str, int] = field(default_factory=dict)  # the latest times, by user and item
    latest_removal: int = -1
    latest_clear: int = -1


class Notes:
    def __init__(
        self,
        options: FileOptions,
        notify: Callable[[str], None],
        warn: Callable[[str], None] | None = None,
        reading: Reading | None = None,
    ) -> None:
        self._options, self._notify = options, notify
        self._warn = warn or (lambda text: notify(f"warning: {text}"))
        self.reading = reading or Reading()
        self.unit = "line"

    def note(self, text: str, topic: str = "") -> None:
        if self._is_new(topic or text):
            self._notify(text)

    def warn(self, text: str, topic: str = "") -> None:
        """Of all warnings with one topic, only the first is given."""
        if self._is_new(topic or text):
            self._warn(text)

    def has_said(self, topic: str) -> bool:
        return topic in self.reading.said

    def reject(self, number: int, problem: str) -> None:
        problem, most = f"{self.unit} {number}: {problem}", self._options.most_bad_rows
        if not self._options.skip_bad_rows:
            raise InputError(f"{problem} (--skip-bad-rows goes on past such rows)") from None
        self.reading.skipped += 1
        if self.reading.skipped <= (most or _BAD_ROWS_SHOWN):
            self._notify(f"skipped {problem}")
        if most and self.reading.skipped >= most:
            raise EnoughBadRows

    def _is_new(self, topic: str) -> bool:
        is_new = topic not in self.reading.said
        self.reading.said.add(topic)
        return is_new
