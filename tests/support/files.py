"""Reads a file's bytes in this process."""

import io

from dynsim.formats.files import EventFile, FileOptions
from dynsim.formats.mapping import FieldMapping


def read(data, mapping=None, read_time=None, **options):
    """The events, and all that was said about them."""
    data, notes = data.encode() if isinstance(data, str) else data, []
    mapping, options = FieldMapping(**mapping or {}), FileOptions(**options)
    file = EventFile(io.BytesIO(data), mapping, options, read_time, notes.append)
    return [event[: 4 if read_time else 3] for event in file.events()], "\n".join(notes)


def adds(*pairs):
    return [(str(user), str(item), 1) for user, item in pairs]
