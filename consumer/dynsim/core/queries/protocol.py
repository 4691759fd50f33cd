"""How a query talks to shards. The library and the coordinator each drive a `Run` of it.

A query's `steps` are a function of the replies and their order alone. So a new coordinator gets to
where the last one was by replaying them.
"""

import dataclasses
import sys
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, Self, TypeVar

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.pairs import Pairs
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.search.spec import Search
from dynsim.core.table import Table

Result = TypeVar("Result")


class Reply(msgspec.Struct):
    """What a shard, or a part of a join, gives back."""

    users: int = 0  # how many the shard has
    by_user: dict[str, bytes] = {}
    pairs: Pairs | None = None
    data: bytes = b""  # in a form that its request defines


class Request(msgspec.Struct):
    """What a step asks of a shard. It is stored, under its `ACTION`, so its fields are a format."""

    ACTION: ClassVar[str]
    FORMAT: ClassVar[int] = 1
    HAS_ANY_FORMAT: ClassVar[bool] = True  # it may hold a query that is newer than itself
    AT_ONCE: ClassVar[int] = sys.maxsize  # how many queries may await it, if replies may be large

    def serve(self, table: Table, room: int) -> Reply:
        """Reads the table. A reply that could pass `room` bytes raises `InputError` instead."""
        raise NotImplementedError

    def for_shards(self, count: int, shard_of: Callable[[str], int]) -> list[Self]:
        return [self] * count

    @property
    def erased_users(self) -> Sequence[str]:
        """Those whom the shard erases, once it has served the request."""
        return ()


class AboutUsers(Request):
    """Each shard is asked about its own users only."""

    users: list[str]

    def for_shards(self, count: int, shard_of: Callable[[str], int]) -> list[Self]:
        requests = [msgspec.structs.replace(self, users=[]) for _ in range(count)]
        for user in dict.fromkeys(self.users):
            requests[shard_of(user)].users.append(user)
        return requests


class Ask(NamedTuple):
    """A step that asks every shard. Each worker must read `format_needed` before it starts."""

    request: Request
    merge: Callable[[Reply], None]
    format_needed: int = 1


class JoinSamples(NamedTuple):
    """A step that searches all pairs of samples, for the query's `search`."""

    search: Search
    merge: Callable[[Reply], None]


class KeepLists(NamedTuple):
    """A step that changes an app's live lists, or stops them. It ends when they are published."""

    search: Search | None
    merge: Callable[[Reply], None] = lambda reply: None


class Consult(NamedTuple):
    """A step that reads the items' descriptions. Its reply is stored, as they may change."""

    read: Callable[[Descriptions], bytes]
    merge: Callable[[Reply], None]


Step = Ask | JoinSamples | KeepLists | Consult
Steps = Generator[Step, None, None]


class Rows(Protocol):
    """Some of an answer's rows, which may be worked out only as they are taken."""

    def __len__(self) -> int:
        """How many are left."""

    def take(self, limit: int) -> Sequence[Any]:
        """The next rows: at least one, and at most `limit`."""

    def skip(self, count: int) -> None: ...

    def bytes_held(self) -> int:
        """The memory that publishing them would free."""


class ReadyRows:
    """Rows that are all worked out. `size` gives the bytes that they take."""

    def __init__(self, rows: Sequence[Any], size: Callable[[Any], int]) -> None:
        self._rows, self._size, self._count, self._taken = rows, size, len(rows), 0

    def __len__(self) -> int:
        return self._count - self._taken

    def take(self, limit: int) -> Sequence[Any]:
        start = self._taken
        self.skip(min(limit, len(self)))
        return self._rows[start : self._taken]

    def skip(self, count: int) -> None:
        self._taken += count

    def bytes_held(self) -> int:
        return self._size(self._rows)


@dataclasses.dataclass
class Outcome:
    """All of an answer but its rows."""

    users: int = 0
    truncated: bool = False
    unknown_users: Sequence[str] = ()
    picked_users: Sequence[str] = ()
    unknown_items: Sequence[str] = ()


class Query(msgspec.Struct, Generic[Result], kw_only=True, tag_field="type", omit_defaults=True):
    """The base of all queries. A subclass's tag is its `type` in a message."""

    FORMAT: ClassVar[int] = 1  # whatever its options
    ROW: ClassVar[type[Any] | None] = None  # a named tuple
    REQUESTS: ClassVar[tuple[type[Request], ...]] = ()

    id: str | int | None = None

    def __post_init__(self) -> None:
        if self.id is not None:
            self.id = clean_id(self.id, "query id")

    @property
    def format(self) -> int:
        """The first format in which it can be stored, and so of the records that hold it."""
        return self.FORMAT

    @property
    def format_needed(self) -> int:
        """The format, and so the release, that every worker must have to serve it."""
        return self.format

    @property
    def share(self) -> float:
        """What it takes of the room in its lane, from first step to last row."""
        return 0

    @property
    def lane(self) -> type:
        """An app starts the queries of one lane in order."""
        return type(self)

    @property
    def erased_user(self) -> str | None:
        return None

    @property
    def row_context(self) -> dict[str, str]:
        """The fields that its rows' messages have besides the rows' own."""
        return {}

    def check(self, config: SketchConfig) -> None:
        """Raises `InputError` if an index or app with these settings cannot answer it."""

    def at_once(self, table: Table) -> Result | None:
        """The answer, if one table that has every user can give it without the steps."""
        return None

    def steps(self, run: "Run") -> Steps:
        """Yields each step, and goes on when all its replies are merged, or `run` is truncated."""
        raise NotImplementedError

    def result(self, parts: Iterable[Sequence[Any]], outcome: Outcome) -> Result:
        """What Python gets. Rows come in any order, and `outcome` is final after the last."""
        raise NotImplementedError


class RowlessQuery(Query[Outcome], kw_only=True):
    """Its whole answer is its outcome."""

    def result(self, parts: Iterable[Sequence[Any]], outcome: Outcome) -> Outcome:
        deque(parts, maxlen=0)
        return outcome


class Run:
    """One query on its way. A driver serves `step`, and takes from `rows`."""

    def __init__(
        self,
        query: Query[Any],
        config: SketchConfig,
        room: int = sys.maxsize,
        *,
        shards: int = 1,
        begin: bool = True,
    ) -> None:
        query.check(config)
        self.config, self.room, self.shards = config, room, shards
        self.outcome = Outcome()
        self.rows: deque[Rows] = deque()
        self.bytes_unranked = 0  # of pairs that are not yet sure to be rows
        self.step: Step | None = None
        self._steps, self._at_first_step = query.steps(self), True
        if begin:
            self.begin()

    def begin(self) -> None:
        self.step = next(self._steps, None)

    def emit(self, rows: Rows) -> None:
        if len(rows):
            self.rows.append(rows)

    def merge(self, reply: Reply) -> None:
        assert self.step is not None
        if self._at_first_step:
            self.outcome.users += reply.users
        self.step.merge(reply)

    def next_step(self) -> None:
        self._at_first_step = False
        self.step = next(self._steps, None)

    def abandon(self) -> None:
        self._steps.close()
        self.rows.clear()
        self.step = None


def fetch(request: AboutUsers, run: Run) -> Generator[Step, None, dict[str, bytes]]:
    """A step that gets something for each user. Those who get nothing are noted as unknown."""
    found: dict[str, bytes] = {}
    yield Ask(request, lambda reply: found.update(reply.by_user))
    run.outcome.unknown_users = tuple(u for u in dict.fromkeys(request.users) if not found[u])
    return found
