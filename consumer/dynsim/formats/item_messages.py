"""The messages on the items topic: a description, keyed by its item."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import msgspec

from dynsim.core.input.ids import clean_id
from dynsim.core.recommend.descriptions import Description, clean_description
from dynsim.errors import InputError, excerpt, suggestion
from dynsim.formats.decoding import decode
from dynsim.formats.messages import plain_key

_FIELDS = Description._fields[1:]
_FLAGS = dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0", "0.0"], False
)


def as_flag(value: object) -> object:
    """What is no word for true or false stays as it is."""
    return _FLAGS.get(str(value).lower(), value) if isinstance(value, str | float) else value


def misspellings(names: Iterable[object], missing: Sequence[str]) -> Iterator[str]:
    for name in names:
        if hint := suggestion(str(name).casefold(), missing, cutoff=0.8):
            yield f"{excerpt(name)}{hint}"


def item_of_key(key: bytes | None) -> str:
    """It is text, a JSON string, or an object whose one field holds the item."""
    if not key:
        raise InputError("the record has no key, which must be its item")
    found = plain_key(key)
    is_wrapped = isinstance(found, dict) and len(found) == 1
    return clean_id(next(iter(found.values())) if is_wrapped else found, "item")


def read_description(item: str, value: bytes | None) -> Description:
    """Other fields may come along, unless one looks like a misspelling of ours."""
    fields = None if value is None else decode(value)
    if fields is None:
        return Description(item)
    if not isinstance(fields, dict):
        raise InputError(f"a description must be an object, not {excerpt(fields)}")
    missing = [name for name in _FIELDS if name not in fields]
    for doubt in misspellings(fields.keys() - _FIELDS, missing):
        raise InputError(f"the description has an unknown field {doubt}")
    if fields and len(missing) == len(_FIELDS):
        raise InputError(f"the description has none of the fields {', '.join(_FIELDS)}")
    tags, title, hidden = map(fields.get, _FIELDS)
    tags = filter(None, map(str.strip, tags.split("|"))) if isinstance(tags, str) else tags
    return clean_description(item, tags, title, as_flag(hidden))


def encode_description(row: Description) -> tuple[bytes, bytes | None]:
    """The key and the value. An item that would be misread as text goes as a JSON string."""
    key = msgspec.json.encode(row.item)
    with contextlib.suppress(InputError):
        key = row.item.encode() if item_of_key(row.item.encode()) == row.item else key
    return key, msgspec.json.encode(dict(zip(_FIELDS, row[1:], strict=True))) if any(
        row[1:]
    ) else None
