"""Signs, in a file's first rows, that an op or a time is not being read as it was meant."""

import contextlib
import re
from collections.abc import Sequence

from dynsim.core.events import REMOVE
from dynsim.core.input.times import MAX_TIME, parse_time
from dynsim.errors import InputError, excerpt
from dynsim.formats.field_names import bare
from dynsim.formats.mapping import sign_of, spelling

Sample = Sequence[object]

# For Arrow. It finds all that the patterns for removals and for negative numbers do, and more.
MAY_BE_A_REMOVAL = r"(?i)[-\x{2212}(]|remov|del|rm|un|dislik|return|cancel|void|credit"
_REMOVAL = re.compile(
    r"remov(e(?!r)|al|ing)|delet(e|ion|ing)|un(follow|liked|subscrib)"
    r"|(?<![a-z])(dislike|refund(?!able)|cancel|credit.?note|(return(s|ed)?|void(ed)?)(?![a-z])"
    r"|un[ _-]?(follow|like(?!l)|subscrib|friend(?!l)|star(?!t)|save|fav|bookmark|pin|watch|wish"
    r"|enrol))"
)
_SHORT_REMOVAL = re.compile(r"(\w+[_.:-])?(del|rm)([_.:-]\w+)?")
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])")
_LIKELY_OP_NAME = re.compile("type|kind|event|act|stat|change|sign|delta|verb|^[0-9]+$")
_AMOUNT_NAMES = re.compile(r"quantity|qty|units|((?<!ac)count|amount|sales|delta|change|sign)$")
_PROSE_NAMES = re.compile(r"name|title|description|note|comment|text|review")
_MARK_NAMES = re.compile(r"(is|was)?(returned|refunded|cancell?ed|voided|un\w+ed|removed|deleted)")
_TIME_OF_A_MARK = re.compile(r".*(at|on|date)")
_ADDS = {"add", "added", "insert", "follow", "subscribe"}
_BOOLEANS = {"1": "0", "true": "false", "t": "f", "yes": "no", "y": "n"}
_OP_NAMES = re.compile(r"(is)?(deleted|removed)(at)?|op(code|type)|(change|operation)type")
_OPINION_NAMES = re.compile(r".*(rating|weight|score|vote|label|value|sentiment|trust|feedback).*")
_MOST_KINDS_OF_OP = 20
_MOST_KINDS_WATCHED = 100
_LONGEST_OP = 60

_DATE = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d"
_COMPACT_TIME = re.compile(rf"{_DATE}([0-2]\d[0-5]\d([0-5]\d(\d\d\d)?)?)?(\.0)?")
# Years, days since 1900 or 1970, and months such as 202401. A log's own seconds start lower.
_NOT_SECONDS = range(1900 * 1000, 10**7 * 1000)


def _is_removal(text: str) -> bool:
    if len(text) > _LONGEST_OP:
        return False
    words = _WORD_START.sub("_", text.strip()).casefold()
    return bool(_REMOVAL.search(words) or _SHORT_REMOVAL.fullmatch(words))


def _kinds(values: Sample) -> set[str]:
    return {spelling(value) for value in values if not isinstance(value, dict | list)} - {""}


def has_likely_op_name(name: str) -> bool:
    return bool(_LIKELY_OP_NAME.search(bare(name)))


def _is_prose(name: str) -> bool:
    return bool(_PROSE_NAMES.search(bare(name))) and not has_likely_op_name(name)


def flags_for_a_mark(name: str, values: Sample) -> str:
    """How to read a column such as `is_returned` or `cancelled_at`. Empty for any other."""
    kinds = _kinds(values)
    if _MARK_NAMES.fullmatch(bare(name)) and kinds & {*_BOOLEANS}:
        no, yes = next((no, yes) for yes, no in _BOOLEANS.items() if yes in kinds)
        return f" --add-values {no} --remove-values {yes}"
    is_a_time = _is_removal(name) and _TIME_OF_A_MARK.fullmatch(bare(name))
    return " --add-values ''" if is_a_time and any(map(_milliseconds, kinds)) else ""


def holds_ops(name: str, values: Sample, *, is_watched: bool = False) -> bool:
    """Whether a column that is not being read seems to tell adds from removals."""
    kinds, texts = _kinds(values), {value for value in values if isinstance(value, str)}
    if _OP_NAMES.fullmatch(bare(name)) or flags_for_a_mark(name, values):
        return True
    if _is_prose(name):
        return False
    is_few = 0 < len(kinds) <= _MOST_KINDS_OF_OP
    is_likely = is_few or is_watched or may_come_to_hold_ops(name, values)
    if is_likely and any(map(_is_removal, texts)):
        return True
    is_signed = (
        "-1" in kinds and kinds <= {"1", "+1", "-1"} and not _OPINION_NAMES.match(bare(name))
    )
    is_symbolic = kinds == {"+", "-"} or ("d" in kinds and kinds <= set("icud") and len(kinds) > 1)
    return is_few and (is_signed or is_symbolic or kinds <= _ADDS)


def may_have_a_sign(name: str) -> bool:
    is_signed = _AMOUNT_NAMES.search(name := bare(name)) or _OPINION_NAMES.match(name)
    return bool(is_signed) and "discount" not in name


def _is_negative(text: str) -> bool:
    with contextlib.suppress(InputError):
        return not text.isdecimal() and sign_of(text) == REMOVE
    return False


def holds_negatives(name: str, values: Sample) -> bool:
    """Whether a column that is not being read seems to mark returns, or dislikes."""
    if not (name.isdigit() or may_have_a_sign(name)):
        return False
    negatives = list(filter(_is_negative, _kinds(values)))
    # With no header, a fraction is more likely a longitude.
    return bool(negatives) and (not name.isdigit() or all(n[1:].isdigit() for n in negatives))


def may_come_to_hold_ops(name: str, values: Sample) -> bool:
    """A log may begin with a long run of adds, so such a column is watched to the end."""
    if not values or any(isinstance(value, dict | list) for value in values):
        return False
    kinds = _kinds(values)
    if kinds <= {"1", "+1", "+"} or may_have_a_sign(name) or _is_removal(name):
        return not _is_prose(name)
    are_words = all(len(kind) <= _LONGEST_OP and any(map(str.isalpha, kind)) for kind in kinds)
    return (
        are_words
        and not _is_prose(name)
        and (len(kinds) <= _MOST_KINDS_WATCHED or has_likely_op_name(name))
    )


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
