"""Warns of flags that can have no effect on a kind of file."""

import dataclasses

from dynsim.formats.files.notes import Notes
from dynsim.formats.files.options import FileOptions
from dynsim.formats.mapping import FieldMapping

_OF_TABLES = "delimiter header sheet"
_OF_OPS = "op_field time_field add_values remove_values ignore_values"
_OF_TOPICS = "user_from_key key_separator null_is_remove"
_IDLE = {
    "delimited text": "sheet",
    "a workbook": "delimiter encoding",
    "JSON": _OF_TABLES,
    "Parquet or Arrow": f"{_OF_TABLES} encoding",
    "a matrix": f"{_OF_TABLES} {_OF_OPS} user_field item_field layout raw_ids event_format",
    "lines of lists": f"{_OF_OPS} sign_field",
    "baskets": f"{_OF_OPS} sign_field user_field",
    "change events": "layout raw_ids",
    "plain events": "full_old_rows",
    "a file": _OF_TOPICS,
}


def warn_of_idle_flags(
    kind: str, mapping: FieldMapping, options: FileOptions, notes: Notes
) -> None:
    given = {
        field.name
        for each in (mapping, options)
        for field in dataclasses.fields(each)
        if getattr(each, field.name) not in (field.default, "")
    }
    given -= {"op_field"} if mapping.sign_field else set()
    if flags := [f"--{name.replace('_', '-')}" for name in _IDLE[kind].split() if name in given]:
        verb = "has" if len(flags) == 1 else "have"
        notes.warn(f"{' and '.join(flags)} {verb} no effect on {kind}")
