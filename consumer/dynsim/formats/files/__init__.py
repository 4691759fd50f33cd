"""Reads events from files: bytes become blocks of text, then columns of cells, then events.

Importing this does not import Arrow, which a worker or a query has no use for.
"""

from typing import TYPE_CHECKING

from dynsim.formats.files.options import CheckedTimes, FileOptions

if TYPE_CHECKING:
    from dynsim.formats.files.event_file import EventFile
else:

    def __getattr__(name: str) -> object:
        if name != "EventFile":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from dynsim.formats.files.event_file import EventFile

        return EventFile


__all__ = ["CheckedTimes", "EventFile", "FileOptions"]
