"""Faults that a user can mend. Each message names the cause, and the way out if there is one."""

import difflib
import importlib
import reprlib
from collections.abc import Iterable
from types import ModuleType

_SHORTENED = reprlib.Repr()  # which takes no longer for a list of any length or depth


class DynsimError(Exception):
    """The base of dynsim's own errors."""


class InputError(DynsimError, ValueError):
    """A bad event, file, query or setting."""


class StateError(DynsimError):
    """Stored state that is damaged, lost, or not made for these settings."""


def excerpt(value: object, limit: int = 80) -> str:
    """Quotes someone else's data for a message: short, and with no control characters."""
    show = _SHORTENED.repr if isinstance(value, list | tuple) else repr
    try:
        text = show(value[: limit + 1] if isinstance(value, str | bytes) else value)
    except (RecursionError, ValueError):  # it is nested too deeply, or has too many digits
        text = f"a huge {type(value).__name__}"
    return text if len(text) <= limit else text[:limit] + "..."


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.6) -> str:
    """Returns a clause that offers the nearest known name, or nothing if none is near."""
    nearest = difflib.get_close_matches(name[:100], list(known), n=1, cutoff=cutoff)
    return f"; did you mean {nearest[0]}?" if nearest else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports a module that needs one of dynsim's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise DynsimError(
            f"this needs the {extra} extra ({error}): "
            f"run pip install '.[{extra}]' in dynsim's folder"
        ) from error
