"""What the routes need of an index. They do not know where it came from."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, Protocol

from dynsim.core.events import Event
from dynsim.core.queries import Query
from dynsim.core.table_engine import TableEngine


class Backend(Protocol):
    """No method may wait. One that cannot serve for now raises `DynsimError`, with the cause."""

    def index(self) -> TableEngine: ...

    def ask(self, query: Query[Any]) -> Any: ...

    def lag_seconds(self) -> float:
        """It has every event that is older than this."""

    def catching_up(self) -> Future[None]:
        """It is done once the index has every event from before the call."""

    def is_alive(self) -> bool: ...


Sender = Callable[[Sequence[Event]], Future[None]]  # it is done once the events are safe


@dataclass(frozen=True)
class FixedIndex:
    """An index that follows nothing, and so is never behind."""

    engine: TableEngine
    answer: Callable[[Query[Any]], Any]

    def index(self) -> TableEngine:
        return self.engine

    def ask(self, query: Query[Any]) -> Any:
        return self.answer(query)

    def lag_seconds(self) -> float:
        return 0

    def catching_up(self) -> Future[None]:
        (done := Future[None]()).set_result(None)
        return done

    def is_alive(self) -> bool:
        return True
