"""Recognises the usual names of the user, item, op and time columns."""

import re
from collections.abc import Iterator, Sequence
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
        _with_ids("customer client member follower visitor account listener") | {"uid", "username"},
        _with_ids("source src from fromnode") | {"userpseudoid"},
    ),
    "item": (
        {"item"},
        {"itemid"},
        _with_ids("artist movie product song track book video place location page post article")
        | _with_ids("followee followed following friend tag game")
        | {"iid", "sku", "asin", "isbn"},
        _with_ids("target dst to tonode destination") | {"items", "itemids"},
    ),
    "op": ({"op"}, {"operation", "action"}),
    "time": ({"ts"}, {"timestamp"}, {"time", "datetime", "date", "eventtime", "createdat"}),
}
# These name the ends of an edge. Alone, "source" is as likely to be where a visit came from.
_WEAK_NAMES = {"source", "src", "from", "target", "to", "destination"}
_VAGUE_NAMES = {"page", "location", "place", "tag", "post", "account", "username"}
_NOT_WHO_OR_WHAT = re.compile(
    r"(event|row|record|message|request|transaction|trace|session|order|review|rating|tenant)?(uu)?id"
    r"|.*(rating|weight|score|count|value|amount|quantity|price|label|index|type|time|date|edat)"
    r"|unnamed\d+|\d*|lat(itude)?|lo?ng?|longitude"
)
_TELLING_WORDS = {
    "user": "user(?!agent)|customer|member|buyer|email",
    "item": "item|product|sku|article|stock|variant|description",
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


def bare(name: str) -> str:
    """Without case or punctuation, or a type such as RecBole writes in `user_id:token`."""
    return re.sub(r":(token|float|int|long|string)(_seq)?$|[\W_]", "", name.casefold())


def role_of(name: str, groups: slice = slice(None)) -> str | None:
    name = bare(name)
    return next(
        (r for r, each in _USUAL_NAMES.items() if any(name in g for g in each[groups])), None
    )


def is_usual_name(name: str) -> bool:
    return role_of(name) is not None


def standard_role(name: str) -> str | None:
    """The role of a name such as `user` or `item_id`, which is hardly ever an id itself."""
    return role_of(name, slice(2))


def list_names(names: Sequence[str]) -> str:
    shown = ", ".join(excerpt(name, 40) for name in names[:_MOST_NAMES_SHOWN])
    return shown + ", ..." * (len(names) > _MOST_NAMES_SHOWN)


def _matches(role: str, given: str | None, names: Sequence[str]) -> list[str]:
    if given in names:
        return [name for name in names if name == given]
    for group in _USUAL_NAMES[role] if given is None else ({bare(given)} - {""},):
        if found := [name for name in names if bare(name) in group]:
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


def _could_be(role: str, names: Sequence[str], fields: Fields) -> list[str]:
    """The unused names that are known for this role, or for nothing."""
    unused = (name for name in names if name not in fields)
    return [
        n for n in unused if role_of(n) in (role, None) and not _NOT_WHO_OR_WHAT.fullmatch(bare(n))
    ]


def weak_names(names: Sequence[str], fields: Fields, mapping: FieldMapping) -> Iterator[str]:
    """Says so where a weak name was taken, and another may be meant."""
    for role, other_end in (("user", fields.item), ("item", fields.user)):
        name = getattr(fields, role)
        if _given(mapping)[role] or not name or not other_end or bare(name) not in _WEAK_NAMES:
            continue
        is_edge = role_of(other_end, slice(3, None)) is not None
        if not is_edge and (others := _could_be(role, names, fields)):
            yield (
                f"the {role} could be any of {list_names([*others, name])}; "
                f"choose one with --{role}-field"
            )


def _rivals(role: str, taken: str, others: list[str]) -> list[str]:
    """The likeliest come first."""
    is_an_id = taken.endswith("id") and taken != "locationid"  # which is mostly that of a shop
    ids = [name for name in others if bare(name).endswith("id") and not is_an_id]
    if taken.removesuffix("id") not in _VAGUE_NAMES:
        return list(filter(is_usual_name, ids))
    telling = [name for name in others if re.search(_TELLING_WORDS[role], bare(name))]
    # Anything can be an item, where few things can be a user.
    rest = others if role == "item" and taken in _VAGUE_NAMES else []
    return list(dict.fromkeys([*telling, *ids, *rest]))


def rival_ids(names: Sequence[str], fields: Fields, mapping: FieldMapping) -> Iterator[str]:
    """Says so where a plain or a vague name was taken, and one that may be better was not."""
    for role in ("user", "item"):
        name = getattr(fields, role)
        if _given(mapping)[role] or not name or name.isdigit():
            continue
        if rivals := _rivals(role, bare(name), _could_be(role, names, fields)):
            yield (
                f"the {role} is read from {excerpt(name)}, and not from {list_names(rivals)}; "
                f"--{role}-field chooses"
            )


def same_ids(one: Fields, other: Fields) -> bool:
    """Whether the user and the item have the same names, but for their spelling."""
    names = [
        [bare(name or "").removesuffix("id") for name in fields[:2]] for fields in (one, other)
    ]
    return names[0] == names[1]


def missing_field(role: str, wanted: str | None, names: Sequence[str]) -> InputError:
    problem = f"the {role} field {excerpt(wanted)} is not" if wanted else f"found no {role}"
    among = list_names(names) or "no fields"
    return InputError(f"{problem} among {among}; name it with --{role}-field")
