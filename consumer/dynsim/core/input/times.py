"""Times and durations as people write them. Inside dynsim both are whole milliseconds."""

import math
import re
import time
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

from dynsim.core.native import lib
from dynsim.errors import InputError, excerpt

Duration = str | int | float | timedelta

DEFAULT_FUTURE_MARGIN = "1d"
MAX_TIME: int = lib.DS_MAX_TIME

_UNITS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_DURATION = re.compile(r"(\d+(?:\.\d+)?)\s*(ms|s|m|h|d|w)?")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:(?: +|T)(\d\d?)(:[\d:.,]*))?"
    # After an offset, a zone's name adds nothing.
    r" *(?:Z|UTC|GMT|(?:UTC|GMT)?([+-]\d\d(?::?\d\d){0,2})(?: [A-Z]{2,5})?)?"
)
_ZONE_IN_BRACKETS = re.compile(r"(Z|[+-]\d\d:\d\d)\[[\w/+-]+\]$")  # as Java writes one
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)

# No unit's present-day values reach the next bound: 1e11 is the year 5138 in seconds, 1973 in ms.
UNIX_UNITS = ((10**11, 1000, 1), (10**14, 1, 1), (10**17, 1, 1000), (10**20, 1, 10**6))


def now() -> int:
    return time.time_ns() // 10**6


class Clock:
    """The time, for code that a simulation must be able to run on another."""

    def now(self) -> int:
        return now()

    def monotonic(self) -> float:
        """Seconds, from any start."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


SYSTEM_CLOCK = Clock()


def parse_duration(value: Duration) -> int:
    """Reads `180d`, `12h`, `90s` and the like, a timedelta, or a number of seconds."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    found = _DURATION.fullmatch(str(value).strip().lower())
    milliseconds = round(float(found[1]) * _UNITS[found[2] or "s"]) if found else -1
    if not 0 <= milliseconds <= MAX_TIME:
        raise InputError(
            f"{excerpt(value)} is not a duration; write one like 180d, with ms, s, m, h, d or w"
        )
    return milliseconds


def format_duration(milliseconds: int) -> str:
    unit = next(unit for unit in ("d", "h", "m", "s", "ms") if milliseconds % _UNITS[unit] == 0)
    return f"{milliseconds // _UNITS[unit]}{unit}"


def _from_text(text: str) -> datetime | float | None:
    # Eight digits are Unix seconds, although ISO 8601 could read some as a date.
    text = _ZONE_IN_BRACKETS.sub(r"\1", text.strip().upper().removesuffix(" UTC"))
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, hour, rest, offset = found.groups("")
        text = f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}{rest}{offset}"
    for parse in (int, float, datetime.fromisoformat):
        try:
            return parse(text)
        except ValueError:
            continue
    return None


def _milliseconds(value: object) -> int:
    if isinstance(value, Decimal):
        value = str(value)
    if isinstance(value, str):
        value = _from_text(value)
    if isinstance(value, int | float) and not isinstance(value, bool) and value > -math.inf:
        for bound, multiplier, divisor in UNIX_UNITS:
            if value < bound:
                return int(round(value * multiplier) // divisor)
    if isinstance(value, date) and value == value:  # pandas' NaT is a date, and unequal to itself
        moment = value if isinstance(value, datetime) else datetime(*value.timetuple()[:3])
        return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MILLISECOND
    return -1


def parse_time(value: object, latest: int) -> int:
    """Reads a Unix time or an ISO 8601 one, which is UTC unless it has an offset."""
    milliseconds = _milliseconds(value)
    if milliseconds < 0:
        raise InputError(
            f"the time {excerpt(value)} is not Unix seconds, Unix milliseconds "
            "or ISO 8601, from 1970 on; write the year first, as in 2024-01-31"
        )
    if milliseconds > min(latest, MAX_TIME):
        raise InputError(
            f"the time {excerpt(value)} lies in the future, by more than future_margin allows"
        )
    return milliseconds
