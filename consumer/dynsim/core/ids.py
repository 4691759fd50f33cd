"""What counts as the id of a user or an item."""

import uuid

import numpy as np

from dynsim.core.native import lib
from dynsim.errors import InputError, excerpt

MAX_ID_BYTES: int = lib.DS_MAX_ID_BYTES
_TOO_MANY_BITS = 4 * MAX_ID_BYTES


def clean_id(value: object, role: str) -> str:
    """Returns the id as text, or says what is wrong with it. `role` is "user" or "item"."""
    if type(value) is str:
        text = value
    elif value is None:
        raise InputError(f"the {role} is missing")
    elif isinstance(value, int) and value.bit_length() > _TOO_MANY_BITS:
        raise InputError(f"the {role} is longer than {MAX_ID_BYTES:,} bytes")
    elif isinstance(value, str | int | np.integer | uuid.UUID) and not isinstance(value, bool):
        text = str(value)
    else:
        raise InputError(f"the {role} must be a string or an integer, not {excerpt(value)}")
    if not text:
        raise InputError(f"the {role} is empty")
    try:
        size = len(text) if text.isascii() else len(text.encode())
    except UnicodeEncodeError:
        raise InputError(f"the {role} {excerpt(text)} is not valid Unicode") from None
    if size > MAX_ID_BYTES:
        raise InputError(f"the {role} {excerpt(text, 30)} is longer than {MAX_ID_BYTES:,} bytes")
    return text
