"""Where the parts of an event are, and what its op values mean. It serves topics and files."""

import functools
import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from dynsim.core.events import ADD, CLEAR, REMOVE
from dynsim.errors import InputError, excerpt
from dynsim.formats.values import UnsetZero

EventFormat = Literal["plain", "debezium", "debezium-unwrapped"]

IGNORE = 0
_USUAL_OPS = {
    **dict.fromkeys(["", "add", "1", "+1", "1.0"], ADD),
    **dict.fromkeys(["remove", "-1", "-1.0"], REMOVE),
    "clear": CLEAR,
}


_BOOLEANS = {"t": "true", "1": "true", "f": "false", "0": "false"}
_DEBEZIUM_OPS = frozenset("crudtm")
_FLOAT = re.compile(r"-?[0-9]{1,6}\.[0-9]{1,20}(e[-+]0[0-9])?")
_RATING = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_SIGNED_NUMBER = re.compile(
    r"[-+\u2212($\u20ac\u00a3 ]*(?P<digits>[.,]?[0-9][0-9.,' ]*+)"
    r"(e[-+]?[0-9]+)?[-)$\u20ac\u00a3 ]*"
)


def spelling(value: object) -> str:
    """An op's value, whatever its type, its letter case, its spaces, and the form of a number."""
    if isinstance(value, float | Decimal) and math.isfinite(value) and value == int(value):
        value = int(value)
    text = "" if value is None else str(value).strip().casefold()
    return f"{Decimal(text).normalize():f}" if _FLOAT.fullmatch(text) else text


def sign_of(value: object) -> int:
    """Only the sign matters, so a number may have separators, a currency or brackets."""
    if not (number := _SIGNED_NUMBER.fullmatch(spelling(value))):
        raise InputError(
            f"the sign field holds {excerpt(value)}, which is no number; "
            "--ignore-values passes such rows by"
        )
    if not re.search("[1-9]", number["digits"]):
        return IGNORE
    return REMOVE if re.search(r"(?<!e)-|[\u2212(]", number[0]) else ADD


def _state(value: object) -> str:
    """A boolean is the same however a database or its client spells it."""
    return _BOOLEANS.get(spelling(value), spelling(value))


@dataclass(frozen=True)
class FieldMapping:
    """A field of None has its usual name. An op or time field of "" is absent."""

    user_field: str | None = None
    item_field: str | None = None
    op_field: str | None = None
    time_field: str | None = None
    add_values: tuple[str, ...] = ()
    remove_values: tuple[str, ...] = ()
    ignore_values: tuple[str, ...] = ()
    event_format: EventFormat = "plain"
    user_from_key: bool = False
    key_separator: str | None = None
    null_is_remove: bool = False
    full_old_rows: bool = False
    sign_field: str | None = None  # it becomes the op field, which is then read by its sign

    def __post_init__(self) -> None:
        lists = (self.add_values, self.remove_values, self.ignore_values)
        if self.sign_field:
            if self.op_field not in (None, "", self.sign_field) or self.names_states:
                raise InputError(
                    "--sign-field says which rows are adds, so it cannot go with --op-field, "
                    "--add-values or --remove-values"
                )
            object.__setattr__(self, "op_field", self.sign_field)
        spellings = [value for values in lists for value in set(map(spelling, values))]
        for value in spellings:
            if spellings.count(value) > 1:
                raise InputError(f"the op value {excerpt(value)} was given two meanings")
        if self.user_field and self.user_field == self.item_field:
            raise InputError("--user-field and --item-field name the same field")

    @property
    def reads_key(self) -> bool:
        return self.user_from_key or self.null_is_remove or bool(self.key_separator)

    @functools.cached_property
    def ops(self) -> dict[str, int]:
        given = {ADD: self.add_values, REMOVE: self.remove_values, IGNORE: self.ignore_values}
        chosen = {spelling(value): op for op, values in given.items() for value in values}
        return _USUAL_OPS | chosen

    @functools.cached_property
    def states(self) -> tuple[set[str], set[str]]:
        """The values of a table's op column that make a row count, and those that do not."""
        others = (*self.remove_values, *(v for v in self.ignore_values if v not in _DEBEZIUM_OPS))
        return set(map(_state, self.add_values)), set(map(_state, others))

    def row_counts(self, value: object) -> bool:
        """Where only one of `states` is given, it implies the other."""
        (adds, others), state = self.states, _state(self._null_or(value))
        if self.sign_field:
            return self.read_op(value) == ADD
        if state in adds | others:
            return state in adds
        return not adds if bool(adds) != bool(others) else self.read_op(value) == ADD

    @functools.cached_property
    def given_values(self) -> set[str]:
        return set(map(spelling, (*self.add_values, *self.remove_values, *self.ignore_values)))

    @property
    def names_states(self) -> bool:
        """Whether its values are for a column, and are not just the connector's own ops."""
        return bool({*self.add_values, *self.remove_values} - _DEBEZIUM_OPS)

    def read_op(self, value: object) -> int:
        """ADD, REMOVE, CLEAR or IGNORE."""
        op = self.ops.get(spelling(self._null_or(value)))
        if self.sign_field and op != IGNORE:
            return sign_of(value)
        if op is None:
            raise InputError(
                f"the op {excerpt(value)} is not add, remove, clear, 1 or -1; say what it means "
                "with --add-values, --remove-values or --ignore-values"
            )
        return op

    def doubt_about(self, value: object) -> str | None:
        """Says so if ratings were given meanings, and this one is left to its usual meaning."""
        given = self.given_values
        has_ratings = any(_RATING.fullmatch(each) for each in given - _USUAL_OPS.keys() - {"0"})
        has_ratings |= self.ops.get("0") == ADD
        op = _USUAL_OPS.get(text := spelling(value))
        if not has_ratings or self.sign_field or op is None or text in given or text.isalpha():
            return None
        flag, text = ("--add-values" if op == ADD else "--remove-values"), text or "''"
        return (
            f"the op {text} counts as {'an add' if op == ADD else 'a removal'}, as is usual; "
            f"if it is not one, pass --ignore-values {text} too, or {flag} {text} if that is meant"
        )

    def _null_or(self, value: object) -> object:
        """Protobuf sends a null as 0 or false. It is a null where only that has a meaning."""
        is_null = isinstance(value, UnsetZero) and self._given_blanks == {""}
        return None if is_null else value

    @functools.cached_property
    def _given_blanks(self) -> set[str]:
        return {"", "false"} & set(map(_state, self.given_values))

    @property
    def tells_null_from_zero(self) -> bool:
        lists = (self.add_values, self.remove_values, self.ignore_values)
        return sum(bool(self._given_blanks & set(map(_state, each))) for each in lists) > 1
