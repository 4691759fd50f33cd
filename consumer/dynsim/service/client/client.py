"""Sends events to an app, and asks it queries."""

import contextlib
import functools
import logging
import math
import time
import uuid
import weakref
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

from dynsim.core.engine import Engine, Id, Progress
from dynsim.core.events import Event
from dynsim.core.index import SimilarityIndex
from dynsim.core.input.columns import Column
from dynsim.core.pairs import Pairs
from dynsim.core.queries import (
    ForgetQuery,
    NeighborsQuery,
    PairsQuery,
    RecommendQuery,
    UnwatchQuery,
    UsersQuery,
    WatchQuery,
)
from dynsim.core.queries.protocol import Outcome, Query, Result
from dynsim.core.queries.users import MAX_PICKED_USERS
from dynsim.core.recommend.descriptions import Description
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.core.watch import Watch
from dynsim.errors import DynsimError, InputError
from dynsim.formats.answers import DoneMessage, RowMessage, decode_answer, rows_of
from dynsim.formats.event_messages import encode_event, events_of_columns
from dynsim.formats.item_messages import encode_description
from dynsim.formats.query_messages import encode_query
from dynsim.kafka.admin import Admin
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.records import ANY_PARTITION, Message, Partition, Record
from dynsim.kafka.writer import Writer
from dynsim.service.client.progress import ProgressWatch
from dynsim.service.client.topic_watch import TopicWatch
from dynsim.service.replica import Replica
from dynsim.service.settings import App
from dynsim.service.state.connecting import connect, deadline_check
from dynsim.service.state.provisioning import ensure_topics, find_answers_topic
from dynsim.service.state.spelling import other_app_hint
from dynsim.service.topics import Topics

log = logging.getLogger(__name__)

DEFAULT_TIMEOUT_SECONDS = 660
_STILL_QUEUED = (
    "The forget is still queued, and will run when a worker takes it up. Events for this user "
    "that are sent until then may be erased too"
)
_SECONDS_BEFORE_HINT = 5


@contextlib.contextmanager
def _if_it_fails(consequence: str) -> Iterator[None]:
    try:
        yield
    except Interrupted as error:
        raise Interrupted(". ".join(filter(None, [str(error), consequence]))) from None


def _flush_quietly(writer: Writer) -> None:
    try:
        writer.flush()
    except DynsimError as error:
        log.error("events that were never flushed may be lost: %s", error)


class Client(Engine):
    """A running app, with the methods and results of `SimilarityIndex`.

    It connects when it is first used. Events are queued: `flush`, a query, and the end of a `with`
    block each wait until Kafka has them.

    Args:
        app: Kafka's address, such as `"host:9092"`. An `App` also sets the topics' names.
        timeout: The seconds to wait for an answer.
        app_id: The workers' `--app-id`. The default is `"dynsim"`.
        properties: For librdkafka, such as `security.protocol`.
    """

    def __init__(
        self,
        app: str | App,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        *,
        app_id: str | None = None,
        properties: Mapping[str, object] | None = None,
    ) -> None:
        if isinstance(app, str):
            texts = {name: str(value) for name, value in (properties or {}).items()}
            app = App(Connection(app, texts), Topics.of("dynsim" if app_id is None else app_id))
        elif app_id is not None or properties is not None:
            raise InputError("app_id and properties go with an address; an App has its own")
        self._app, self._topics, self._timeout = app, app.topics, timeout
        self.app_id = app.topics.app_id
        self._flush_at_exit: object = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.flush()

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

    @functools.cached_property
    def _items_topic(self) -> str:
        spec = self._topics.items_spec()
        return ensure_topics(self._app, self._admin, [spec])[spec.name].name

    def update(
        self, users: Column, items: Column, ops: Column | None = None, times: Column | None = None
    ) -> None:
        """Queues events, given as for `SimilarityIndex.update`. If one is bad, none is queued."""
        self._write(events_of_columns(users, items, ops, times))
        self._flush_in_the_end()

    def send(self, events: Iterable[Event]) -> None:
        """Queues events that are already checked."""
        self._write(events)

    def flush(self) -> None:
        """Waits until Kafka has every queued event."""
        self._writer.flush()

    def forget(self, user: Id) -> None:
        """Erases a user for good, after every earlier event, and waits until it is done."""
        self.ask(ForgetQuery(user=user))

    def unwatch(self) -> None:
        """Stops the app's live lists, and waits until their topic has a null for every user."""
        self.ask(UnwatchQuery())

    def ask(self, query: Query[Result], *, progress: Progress | None = None) -> Result:
        """During a long search of all users, it calls `progress` with the share that is done."""
        outcome = Outcome()

        def parts() -> Iterator[Sequence[Any]]:
            for messages, done in self._exchange(query, progress):
                if messages and query.ROW:
                    yield rows_of(query.ROW, messages)
                if done:
                    outcome.users, outcome.truncated = done.users, done.status == "truncated"
                    outcome.unknown_users = done.unknown_users
                    outcome.picked_users = done.picked_users
                    outcome.unknown_items = done.unknown_items

        return query.result(parts(), outcome)

    def replica(self) -> Replica:
        """A copy of the app in this process, with every event that Kafka had before the call."""
        self.ask(UsersQuery())  # which waits for the routers
        with contextlib.closing(Replica(self._app, admin=self._admin)) as replica:
            replica.catch_up(self._timeout)
        return replica

    def export(self) -> SimilarityIndex:
        """The app as an index, with every event and description that Kafka had before the call."""
        return SimilarityIndex.around(self.replica().table)

    def recommend_to_everyone(
        self, query: RecommendQuery, progress: Progress | None = None
    ) -> Iterator[tuple[str, Recommendations]]:
        return self.replica().recommend_to_everyone(query, progress)

    def search(self, query: PairsQuery | NeighborsQuery) -> Pairs:
        """The same as `ask`."""
        return self.ask(query)

    def outcome(self, query: Query[Any]) -> DoneMessage:
        """Asks, and returns only the `done` message."""
        (done,) = (done for _, done in self._exchange(query) if done)
        return done

    def __len__(self) -> int:
        return self.ask(UsersQuery()).users

    def __bool__(self) -> bool:
        return True  # without asking the app for its length

    def __contains__(self, user: Id) -> bool:
        return self.compare(user, user).size_a > 0

    def warn_if_no_worker(self) -> None:
        with contextlib.suppress(DynsimError):
            if not self._admin.members(self._topics.group("coordinator")):
                log.warning(
                    "no worker is running for app %s; start one with dynsim run%s",
                    self.app_id,
                    other_app_hint(self._topics, self._admin, only_running=True),
                )

    def _describe(self, rows: list[Description]) -> None:
        topic = self._items_topic
        self._writer.write(Record(topic, ANY_PARTITION, *encode_description(row)) for row in rows)
        self._flush_in_the_end()

    def _flush_in_the_end(self) -> None:
        if not self._flush_at_exit:
            self._flush_at_exit = weakref.finalize(self, _flush_quietly, self._writer)

    def _all_users(self) -> Sequence[str]:
        found = self.ask(UsersQuery(count=MAX_PICKED_USERS))
        if found.users > MAX_PICKED_USERS:
            raise InputError(
                f"an app lists at most {MAX_PICKED_USERS} users, and this one has {found.users:,}; "
                "give a count"
            )
        return found.picked_users

    def _watch(self, query: WatchQuery) -> Watch:
        self.ask(query)
        new_check = functools.partial(deadline_check, self._timeout, self._topics.neighbors)
        return TopicWatch(self._app, self._admin, new_check)

    def _write(self, events: Iterable[tuple[str, str | None, int, object]]) -> None:
        topic = self._events_topic
        self._writer.write(
            Record(topic, ANY_PARTITION, user.encode(), encode_event(user, item, op, ts))
            for user, item, op, ts in events
        )

    def _exchange(
        self, query: Query[Any], progress: Progress | None = None
    ) -> Iterator[tuple[list[RowMessage], DoneMessage | None]]:
        """Yields the answer in parts, the last with its done. It sees all that this client sent."""
        query_id = uuid.uuid4().hex
        value = encode_query(query, query_id)
        self.flush()
        answers = find_answers_topic(self._app, self._admin, self._timeout)
        ends = self._admin.end_offsets(answers.partitions)
        erases = query.erased_user is not None
        with _if_it_fails("The forget may be queued even so, and would then run" * erases):
            # The key is for a compacted topic, which refuses a record without one.
            self._writer.write([Record(self._topics.queries, 0, query_id.encode(), value)])
            self.flush()
        watch = ProgressWatch(self._app, self._admin, query_id, progress)
        with _if_it_fails(_STILL_QUEUED * erases), contextlib.closing(watch):
            done = yield from self._listen(ends, query_id, watch)
        if done.status == "failed":
            kind = InputError if done.error_kind == "query" else DynsimError
            raise kind(f"the query failed: {done.error}")
        yield [], done

    def _listen(
        self, starts: dict[Partition, int], query_id: str, watch: ProgressWatch
    ) -> Generator[tuple[list[RowMessage], None], None, DoneMessage]:
        check = deadline_check(self._timeout, "the answer (dynsim status shows the workers)")
        hint_at = time.monotonic() + _SECONDS_BEFORE_HINT
        dones: list[DoneMessage] = []
        with self._app.reader(starts) as reader:
            while len(dones) < len(starts):
                check()
                watch.look()
                if time.monotonic() > hint_at:
                    hint_at = math.inf
                    self.warn_if_no_worker()
                values = filter(None, map(Message.value, reader.read(50_000, 0.1)))
                answers = [decode_answer(value) for value in values if query_id.encode() in value]
                dones += [answer for answer in answers if isinstance(answer, DoneMessage)]
                yield [answer for answer in answers if isinstance(answer, RowMessage)], None
        return dones[0]
