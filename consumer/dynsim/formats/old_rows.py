"""Tells a change's true old row from one that Debezium has filled with stand-ins.

Without REPLICA IDENTITY FULL, PostgreSQL reports only the primary key of an old row. Debezium fills
the other columns with 0, null or nothing, and a table may really hold those.
"""

import re
from decimal import Decimal

from dynsim.formats.field_names import Fields, bare, role_of
from dynsim.formats.values import Row, look_up, plain_value

_NEVER_IDS = ("", "__debezium_unavailable_value")
_ZERO = re.compile(r"0(\.0+)?|AA==|0{8}(-0{4}){3}-0{12}|1970-01-01.*")
_MOST_ROWS_REMEMBERED = 100_000


def _is_blank(value: object) -> bool:
    if isinstance(value, int | float | Decimal):
        return not value
    return value is None or value in _NEVER_IDS or bool(_ZERO.fullmatch(str(value)))


def _blank_ids(row: Row, fields: Fields) -> list[str | None]:
    return [name for name in fields[:2] if _is_blank(look_up(row, name))]


def _fingerprint(row: Row) -> int:
    return hash(repr([(name, value) for name, value in row.items() if str(name)[:2] != "__"]))


def filled_beside_key(row: Row, key: object) -> set[str]:
    """The columns outside the record's key that hold something other than a stand-in."""
    keyed = key if isinstance(key, dict) else {}
    filled = (name for name, value in row.items() if not _is_blank(plain_value(value)))
    return {str(name) for name in filled if name not in keyed and str(name)[:2] != "__"}


def _is_whole_despite(blank: list[str | None], row: Row, fields: Fields, key: object) -> bool:
    keyed, ids = set(key) if isinstance(key, dict) else set(), set(fields[:2])
    filled = filled_beside_key(row, key)
    if keyed >= ids:
        return len(blank) == 1 or not filled
    if len(blank) > 1:
        return False
    # Most columns prove nothing, as they may have defaults. Where records are keyed by user, the
    # primary key is not known either, and may hold an id or a time. It is seldom all three.
    has_time = any(role_of(name) == "time" for name in filled)
    knows_primary_key = bool(keyed - ids)
    return bool(keyed and filled & ids) or (
        has_time and (knows_primary_key or "id" in map(bare, filled))
    )


class OldRows:
    """`are_full` is the operator's word that every old row is true."""

    def __init__(self, *, are_full: bool) -> None:
        self._are_full = are_full
        self._seen: dict[int, None] = {}

    def note_new(self, row: Row, fields: Fields) -> None:
        """Remembers a row that would look like a stand-in, were it deleted."""
        if _blank_ids(row, fields):
            self._seen[_fingerprint(row)] = None
            if len(self._seen) > _MOST_ROWS_REMEMBERED:
                del self._seen[next(iter(self._seen))]

    def is_true(self, row: Row, fields: Fields, key: object, *, is_update: bool) -> bool:
        if not (blank := _blank_ids(row, fields)):
            return True
        values = [look_up(row, name) for name in blank]
        if any(value in _NEVER_IDS for value in values):
            return False
        if self._are_full or _fingerprint(row) in self._seen:
            return True
        # An update has no old row at all, unless it is a full one.
        return (is_update and len(blank) == 1) or _is_whole_despite(blank, row, fields, key)
