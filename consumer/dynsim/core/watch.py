"""What `watch` returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager

from dynsim.core.search.list_keeper import Lists
from dynsim.core.search.spec import Search
from dynsim.core.table import Table

_PART_BYTES = 1 << 20


class Watch(ABC):
    """Everyone's nearest neighbours, kept current."""

    @abstractmethod
    def changes(self) -> Lists:
        """The users whose list has changed since the last call, each with the new list.

        The first call gives everyone. A list is best first, and is empty for a user who has gone,
        or has no neighbour.
        """


class TableWatch(Watch):
    """It does its work in `changes`, and holds the table's lock for that long."""

    def __init__(
        self, settled: Callable[[], Table], lock: AbstractContextManager[object], search: Search
    ) -> None:
        self._settled, self._lock = settled, lock
        self._unsaid: Lists = {}  # it outlasts an interrupted call
        self._has_begun = False
        with lock:
            self.lists = settled().live_lists(search)
            self.lists.keep({0})

    def changes(self) -> Lists:
        with self._lock:
            table = self._settled()
            while not self.lists.gather(self._unsaid, _PART_BYTES):
                continue
            if not self._has_begun:
                self._unsaid = {user: self._unsaid.get(user, []) for user in table.names()}
            changes, self._unsaid, self._has_begun = self._unsaid, {}, True
            return changes
