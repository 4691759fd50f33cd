"""What a Debezium change event says has left a table, and what has entered it."""

from typing import NamedTuple

from dynsim.errors import DynsimError, InputError, excerpt
from dynsim.formats.decoding import decode
from dynsim.formats.values import Row


class Change(NamedTuple):
    """`drops_old` says that some old row has gone, even if `old` does not show it.

    `may_replace` says that `new` was unwrapped, and may be an update whose old row was left out.
    """

    old: Row | None = None
    new: Row | None = None
    drops_old: bool = False
    time: object = None
    may_replace: bool = False


def _row(value: object) -> Row | None:
    if isinstance(value, str):  # as MongoDB's connector sends it
        value = decode(value.encode(errors="replace"))
    if value is None or isinstance(value, dict):
        return value
    raise InputError(f"a changed row must be an object, not {excerpt(value)}")


def _read_envelope(envelope: Row, ignored_ops: tuple[str, ...]) -> Change:
    op, source = envelope["op"], envelope.get("source")
    time = (source.get("ts_ms") if isinstance(source, dict) else None) or envelope.get("ts_ms")
    if op == "m" or op in ignored_ops:
        return Change()
    if op == "t":
        raise DynsimError(
            "the source table was truncated, which cannot be applied row by row; run dynsim reset "
            "--start-from latest and take a new snapshot, or pass it by with --ignore-values t"
        )
    if op not in ("c", "r", "u", "d"):
        raise InputError(f"the Debezium op {excerpt(op)} is not c, r, u, d, t or m")
    new = None if op == "d" else _row(envelope.get("after"))
    if op != "d" and new is None:
        raise InputError(f"a Debezium {op!r} event needs an 'after' row")
    drops_old = op in ("u", "d")
    return Change(_row(envelope.get("before")) if drops_old else None, new, drops_old, time)


def is_envelope(value: Row) -> bool:
    return "op" in value and any(name in value for name in ("before", "after", "source"))


def read_change(value: Row, ignored_ops: tuple[str, ...], *, bare_rows: bool) -> Change:
    if is_envelope(value):
        return _read_envelope(value, ignored_ops)
    if "__deleted" not in value and not bare_rows:
        raise InputError(
            "this is not a Debezium change event; if the connector unwraps rows and sends a null "
            "for a delete, use --event-format debezium-unwrapped"
        )
    time = value.get("__source_ts_ms") or value.get("__ts_ms")
    if str(value.get("__deleted")).lower() == "true" or value.get("__op") == "d":
        return Change(old=value, drops_old=True, time=time)
    return Change(new=value, time=time, may_replace=value.get("__op") not in ("c", "r"))
