"""Signs, in a file's first rows, that an op or a time is not being read as it was meant."""

import contextlib
import re
from collections.abc import Sequence

from dynsim.core.times import MAX_TIME, parse_time
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import bare
from dynsim.formats.mapping import spelling

Sample = Sequence[object]

_REMOVAL = re.compile(
    r"(\w+[_.])?(remov(e|ed|al)|del(eted?)?|un(follow|like|subscribe|friend|star|save|fav\w*)"
    r"(e?d|red)?)([_.]\w+)?"
)
_ADDS = {"add", "added", "insert", "follow", "subscribe"}
_OP_NAMES = re.compile(r"(is)?(deleted|removed)(at)?|op(code|type)|(change|operation)type")
_OPINION_NAMES = re.compile(r".*(rating|weight|score|vote|label|value|sentiment|trust|feedback).*")
_MOST_KINDS_OF_OP = 20
_MOST_KINDS_WATCHED = 5
_WORD = re.compile(r"[a-z][a-z_.]{0,30}")

_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d"
_COMPACT_TIME = re.compile(rf"{_DATE}([0-2]\d[0-5]\d([0-5]\d(\d\d\d)?)?)?(\.0)?")
# Years, days since 1900 or 1970, and months such as 202401. A log's own seconds start lower.
_NOT_SECONDS = range(1900 * 1000, 10**7 * 1000)


def holds_ops(name: str, values: Sample) -> bool:
    """Whether a column that is not being read seems to tell adds from removals."""
    kinds = {spelling(value) for value in values if not isinstance(value, dict | list)} - {""}
    if _OP_NAMES.fullmatch(bare(name)):
        return True
    if not 0 < len(kinds) <= _MOST_KINDS_OF_OP:
        return False
    is_signed = (
        "-1" in kinds and kinds <= {"1", "+1", "-1"} and not _OPINION_NAMES.match(bare(name))
    )
    is_symbolic = kinds == {"+", "-"} or ("d" in kinds and kinds <= set("icud") and len(kinds) > 1)
    return is_signed or is_symbolic or kinds <= _ADDS or any(map(_REMOVAL.fullmatch, kinds))


def may_come_to_hold_ops(name: str, values: Sample) -> bool:
    """A log may begin with a long run of adds, so such a column is watched to the end."""
    if any(isinstance(value, dict | list) for value in values):
        return False
    kinds = set(map(spelling, values)) - {""}
    if kinds <= {"1", "+1", "+"}:
        return bool(kinds) and not _OPINION_NAMES.match(bare(name))
    return len(kinds) <= _MOST_KINDS_WATCHED and all(map(_WORD.fullmatch, kinds))


def _milliseconds(value: object) -> int | None:
    with contextlib.suppress(InputError):
        return parse_time(value, MAX_TIME)
    return None


def compact_dates(times: Sample) -> str | None:
    """Says so if the times are dates with no separators, which would pass for Unix times."""
    texts = [str(time) for time in times if time not in (None, "")]
    if not texts or not all(map(_COMPACT_TIME.fullmatch, texts)):
        return None
    return (
        f"the time {texts[0]} may be a date or Unix {'seconds' if len(texts[0]) < 12 else 'time'}; "
        "write times like 2024-01-31 or 2024-01-31 10:00"
    )


def day_counts(times: Sample) -> str | None:
    """Says so if the times are numbers too small to be Unix seconds."""
    given = [time for time in times if time not in (None, "")]
    if not given or not all((_milliseconds(time) or 0) in _NOT_SECONDS for time in given):
        return None
    return (
        f"the time {excerpt(given[0])} was read as Unix seconds, which puts it in 1970; if it "
        "counts days, as a spreadsheet's dates do, write dates like 2024-01-31"
    )
