"""Tells a change's true old row from one that Debezium has filled with stand-ins.

Without REPLICA IDENTITY FULL, PostgreSQL reports only the primary key of an old row. Debezium fills
the other columns with 0, null or nothing, and a table may really hold those.
"""

import uuid
from decimal import Decimal

from dynsim.formats.field_names import Fields, role_of
from dynsim.formats.values import Row, look_up, plain_value

_NEVER_IDS = ("", "__debezium_unavailable_value")
_ZEROS = ("0", "AA==", str(uuid.UUID(int=0)))
_MOST_ROWS_REMEMBERED = 100_000


def _is_blank(value: object) -> bool:
    if isinstance(value, int | float | Decimal):
        return not value
    return (
        value is None
        or value in _NEVER_IDS
        or str(value) in _ZEROS
        or str(value).startswith("1970-01-01")
    )


def _blank_ids(row: Row, fields: Fields) -> list[str | None]:
    return [name for name in fields[:2] if _is_blank(look_up(row, name))]


def _fingerprint(row: Row) -> int:
    return hash(repr([(name, value) for name, value in row.items() if str(name)[:2] != "__"]))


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
        if is_update and values == [None]:
            return True
        return self._shows_more_than_its_key(row, fields, blank, key)

    @staticmethod
    def _shows_more_than_its_key(
        row: Row, fields: Fields, blank: list[str | None], key: object
    ) -> bool:
        keyed = set(key) if isinstance(key, dict) else set()
        filled = {
            name
            for name, value in row.items()
            if not _is_blank(plain_value(value)) and str(name)[:2] != "__"
        }
        if keyed >= set(fields[:2]):
            return len(blank) == 1 or not filled
        # Any other column may have a default, or be the primary key of records keyed by user.
        telling = {
            name
            for name in filled
            if role_of(str(name)) == "time" or (keyed and name in fields[:2])
        }
        return len(blank) == 1 and bool(telling - keyed)
