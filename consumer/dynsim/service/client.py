"""Sends events to an app, and asks it queries."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator

import msgspec

from dynsim.core.comparison import Comparison
from dynsim.core.events import OP_NAMES, Event
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.queries import AnyQuery, CompareQuery, ForgetQuery, NeighborsQuery, PairsQuery
from dynsim.errors import DynsimError, InputError
from dynsim.formats.answers import DoneMessage, PairMessage, decode_answer
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import ANY_PARTITION, Message, Partition, Record
from dynsim.kafka.writer import Writer
from dynsim.service.admission import MAX_QUERY_BYTES
from dynsim.service.provisioning import ensure_topics, find_answers_topic
from dynsim.service.settings import App
from dynsim.service.spelling import other_app_hint

log = logging.getLogger(__name__)

DEFAULT_TIMEOUT_SECONDS = 660
_STILL_QUEUED = (
    "The forget is still queued, and will run when a worker takes it up. Events for this user "
    "that are sent until then may be erased too"
)
_SECONDS_TO_CONNECT = 8
_SECONDS_BEFORE_HINT = 5


class _EventMessage(msgspec.Struct, omit_defaults=True, gc=False):
    user: str
    op: str
    item: str | None = None
    ts: object = None


def connect(app: App, patience: float = 30) -> Admin:
    admin = Admin(app.connection, patience)
    admin.wait_for_broker(_SECONDS_TO_CONNECT)
    return admin


def deadline_check(seconds: float, awaited: str) -> Callable[[], None]:
    deadline = time.monotonic() + seconds

    def check() -> None:
        if time.monotonic() > deadline:
            raise Interrupted(f"gave up on {awaited} after {seconds:g} s")

    return check


@contextlib.contextmanager
def _if_it_fails(consequence: str) -> Iterator[None]:
    try:
        yield
    except Interrupted as error:
        raise Interrupted(". ".join(filter(None, [str(error), consequence]))) from None


class Client:
    """It connects when it is first used."""

    def __init__(self, app: App, timeout: float = DEFAULT_TIMEOUT_SECONDS) -> None:
        self._app, self._topics, self._timeout = app, app.topics, timeout
        self.app_id = app.topics.app_id

    @functools.cached_property
    def _admin(self) -> Admin:
        return connect(self._app)

    @functools.cached_property
    def _writer(self) -> Writer:
        return Writer(self._app.connection)

    @functools.cached_property
    def _events_topic(self) -> str:
        spec = self._topics.public_specs()[0]
        return ensure_topics(self._app, self._admin, [spec])[spec.name].name

    def send(self, events: Iterable[Event]) -> None:
        """Queues events, keyed by user. `flush` waits until Kafka has them."""
        topic, encode = self._events_topic, msgspec.json.encode
        self._writer.write(
            Record(
                topic,
                ANY_PARTITION,
                user.encode(),
                encode(_EventMessage(user, OP_NAMES[op], item, ts)),
            )
            for user, item, op, ts in events
        )

    def flush(self) -> None:
        self._writer.flush()

    def search(self, query: PairsQuery | NeighborsQuery) -> Pairs:
        """The same answer as the library gives, in the same order."""
        parts, done = [], None
        for messages, ending in self._ask(query):
            rows = [Pair(m.user_a, m.user_b, m.similarity, m.exact) for m in messages]
            parts.append(Pairs.from_rows(rows))
            done = ending
        assert done is not None
        return dataclasses.replace(
            Pairs.concatenate(parts).best_first(),
            truncated=done.status == "truncated",
            users=done.users,
            unknown_users=done.unknown_users,
        )

    def compare(self, query: CompareQuery) -> list[Comparison]:
        found = {
            (message.user_a, message.user_b): Comparison(*msgspec.structs.astuple(message)[1:])
            for messages, _ in self._ask(query)
            for message in messages
        }
        return [found[a, b] for a, b in itertools.combinations(map(str, query.users), 2)]

    def outcome(self, query: AnyQuery) -> DoneMessage:
        (done,) = (done for _, done in self._ask(query) if done)
        return done

    def warn_if_no_worker(self) -> None:
        with contextlib.suppress(DynsimError):
            if not self._admin.members(self._topics.group("coordinator")):
                log.warning(
                    "no worker is running for app %s; start one with dynsim run%s",
                    self.app_id,
                    other_app_hint(self._topics, self._admin),
                )

    def _ask(self, query: AnyQuery) -> Iterator[tuple[list[PairMessage], DoneMessage | None]]:
        """Yields the answer in parts, the last with its done. It sees all that this client sent."""
        query_id = uuid.uuid4().hex
        value = msgspec.json.encode(msgspec.structs.replace(query, id=query_id))
        if len(value) > MAX_QUERY_BYTES:
            raise InputError(f"the query is longer than {MAX_QUERY_BYTES:,} bytes")
        self.flush()
        answers = find_answers_topic(self._app, self._admin, self._timeout)
        ends = self._admin.end_offsets(answers.partitions)
        erases = isinstance(query, ForgetQuery)
        with _if_it_fails("The forget may be queued even so, and would then run" * erases):
            # The key is for a compacted topic, which refuses a record without one.
            self._writer.write([Record(self._topics.queries, 0, query_id.encode(), value)])
            self.flush()
        with _if_it_fails(_STILL_QUEUED * erases):
            done = yield from self._listen(ends, query_id)
        if done.status == "failed":
            kind = InputError if done.error_kind == "query" else DynsimError
            raise kind(f"the query failed: {done.error}")
        yield [], done

    def _listen(
        self, starts: dict[Partition, int], query_id: str
    ) -> Generator[tuple[list[PairMessage], None], None, DoneMessage]:
        check = deadline_check(self._timeout, "the answer (dynsim status shows the workers)")
        hint_at = time.monotonic() + _SECONDS_BEFORE_HINT
        dones: list[DoneMessage] = []
        with contextlib.closing(
            Reader(self._app.connection, self._topics.group("reader"))
        ) as reader:
            for partition, offset in starts.items():
                reader.start(partition, offset)
            while len(dones) < len(starts):
                check()
                if time.monotonic() > hint_at:
                    hint_at = math.inf
                    self.warn_if_no_worker()
                values = filter(None, map(Message.value, reader.read(50_000, 0.1)))
                answers = [decode_answer(value) for value in values if query_id.encode() in value]
                dones += [answer for answer in answers if isinstance(answer, DoneMessage)]
                yield [answer for answer in answers if isinstance(answer, PairMessage)], None
        return dones[0]
