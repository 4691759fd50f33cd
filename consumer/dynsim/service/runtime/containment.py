"""Keeps a query's trouble to that query."""

import contextlib
import logging
from collections.abc import Callable, Iterator

from dynsim.core.native import guarding_memory, judge_memory_by
from dynsim.errors import DynsimError, InputError
from dynsim.kafka.errors import Interrupted, Unsupported
from dynsim.service.runtime.loop import Stopping
from dynsim.service.runtime.memory import has_room
from dynsim.service.state.wire import ErrorKind

log = logging.getLogger(__name__)

MORE_MEMORY = "give the workers more memory, or add workers"

judge_memory_by(has_room)


@contextlib.contextmanager
def contained(
    fail: Callable[[str, ErrorKind], None], place: str, remedy: str = MORE_MEMORY
) -> Iterator[None]:
    """For work on one query at `place`. What goes wrong in it is told to `fail`, and not raised."""
    try:
        with guarding_memory():
            yield
    except (Interrupted, Stopping, Unsupported):
        raise
    except DynsimError as error:
        fail(str(error), "query" if isinstance(error, InputError) else "service")
    except MemoryError:
        fail(f"{place} ran out of memory; {remedy}", "service")
    except Exception as error:
        log.exception("a query failed in %s", place)
        fail(f"{place} met a bug in dynsim ({type(error).__name__}); see its log", "service")
