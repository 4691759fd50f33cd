"""Recognises the usual names of the user, item, op and time columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from dynsim.errors import InputError, excerpt
from dynsim.formats.mapping import FieldMapping


def _with_ids(nouns: str) -> set[str]:
    return {noun + ending for noun in nouns.split() for ending in ("", "id")}


# An earlier group wins over a later one. Two names from one group are ambiguous. No group of op
# names holds a rating or a weight: -1 there is an opinion, and not a removal.
_USUAL_NAMES = {
    "user": (
        {"user"},
        {"userid"},
        _with_ids("customer member follower visitor account listener") | {"uid", "username"},
        _with_ids("source src from fromnode"),
    ),
    "item": (
        {"item"},
        {"itemid"},
        _with_ids("artist movie product song track book video place location page post article")
        | _with_ids("followee followed following friend tag game")
        | {"iid", "sku", "asin", "isbn"},
        _with_ids("target dst to tonode destination"),
    ),
    "op": ({"op"}, {"operation", "action"}),
    "time": ({"ts"}, {"timestamp"}, {"time", "datetime", "date", "eventtime", "createdat"}),
}
_MOST_NAMES_SHOWN = 20


class Fields(NamedTuple):
    """The name that each part of an event has in some records, or None if it is absent."""

    user: str | None
    item: str | None
    op: str | None
    time: str | None

    def describe(self) -> str:
        taken = ((role, name) for role, name in self._asdict().items() if name is not None)
        return ", ".join(f"{role} from {excerpt(name)}" for role, name in taken)


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def list_names(names: Sequence[str]) -> str:
    shown = ", ".join(excerpt(name, 40) for name in names[:_MOST_NAMES_SHOWN])
    return shown + ", ..." * (len(names) > _MOST_NAMES_SHOWN)


def _matches(role: str, given: str | None, names: Sequence[str]) -> list[str]:
    if given in names:
        return [name for name in names if name == given]
    for group in _USUAL_NAMES[role] if given is None else ({_bare(given)} - {""},):
        if found := [name for name in names if _bare(name) in group]:
            return found
    return []


def _given(mapping: FieldMapping) -> dict[str, str | None]:
    return {role: getattr(mapping, f"{role}_field") for role in Fields._fields}


def count_recognised(names: Sequence[str], mapping: FieldMapping) -> int:
    """How many of the user and the item these names offer."""
    return sum(bool(_matches(role, _given(mapping)[role], names)) for role in ("user", "item"))


def recognise(names: Sequence[str], mapping: FieldMapping, *, with_time: bool) -> Fields:
    """Picks a name for each part. A given name that is not among them may be a path."""
    picked = _given(mapping)
    for role, given in picked.items():
        free = [name for name in names if given or name not in picked.values()]
        found = _matches(role, given, free) if with_time or role != "time" else []
        if len(found) > 1:
            raise InputError(
                f"the {role} could be any of {list_names(found)}; choose one with --{role}-field"
                + (", or '' for none" if role in ("op", "time") else "")
            )
        picked[role] = found[0] if found else given or None
    fields = Fields(**picked)
    return fields if with_time else fields._replace(time=None)


def missing_field(role: str, wanted: str | None, names: Sequence[str]) -> InputError:
    problem = f"the {role} field {excerpt(wanted)} is not" if wanted else f"found no {role}"
    among = list_names(names) or "no fields"
    return InputError(f"{problem} among {among}; name it with --{role}-field")
