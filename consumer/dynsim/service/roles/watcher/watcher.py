"""Keeps the live lists of the shards that it is given, and says how stale they are."""

import logging
from collections.abc import Callable, Generator

from dynsim.core.native import claim_memory
from dynsim.errors import DynsimError
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.records import Partition, Record
from dynsim.service.replica import Replica
from dynsim.service.roles.watcher.list_rounds import ListRounds, Values
from dynsim.service.runtime.containment import contained
from dynsim.service.runtime.loop import Loop, Role
from dynsim.service.runtime.trials import Trials
from dynsim.service.state import wire
from dynsim.service.state.journal import WATCH_KEY, Journal, ListsEntry, WatchEntry, lists_key
from dynsim.service.state.lists_topic import ListsTopic

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_ROUNDS = 0.25  # so that a list which changes many times in it is written once
_SHARE_OF_REST, _LONGEST_REST = 0.5, 5  # after a round, which leaves time for the other roles
_SECONDS_BETWEEN_TOPIC_CHECKS = 3
_STALE_MS = 1000
_BYTES_FOR_A_STEP = 32 << 20  # the replica grows by pieces that are too small for the guard


class Watcher(Role):
    """It is given partitions of the updates topic, to say whose lists it keeps. It reads all."""

    def __init__(self, loop: Loop) -> None:
        self._loop, self._context, self._clock = loop, loop.context, loop.context.clock
        app = loop.context.settings.app
        self._topics, self._topic = app.topics, ListsTopic(app, loop.context.admin)
        self._journal = Journal(app, loop.context.admin, self._clock)
        self._staleness = loop.context.metrics.staleness
        self._entries: dict[int, ListsEntry] = {}  # as committed, for the shards that it holds
        self._adopted: set[int] = set()  # since the last turn
        self._order: WatchEntry | None = None
        self._trials = Trials(loop)
        self._inherited: WatchEntry | None = None  # the order that stood when it was given a shard
        self._replica: Replica | None = None
        self._rounds: ListRounds | None = None
        self._round: Generator[Values, None, None] | None = None
        self._event_time = 0
        self._started_at = self._due_at = self._topic_checked_at = 0.0

    def adopt(self, partition: Partition) -> None:
        self._adopted.add(partition.number)

    def release(self, partition: Partition) -> None:
        self._adopted.discard(partition.number)
        self._entries.pop(partition.number, None)
        if self._rounds:
            self._rounds.drop(partition.number)

    def turn(self) -> None:
        try:
            self._read_journal()
            if self._order:
                self._work(self._order)
        except Interrupted:
            raise
        except (DynsimError, MemoryError) as error:
            # The lists can be made again, so no trouble of theirs may stop the worker.
            raise Interrupted(f"the live lists are held up: {error}") from None

    def idle(self) -> None:
        self._stop_watching()

    def close(self) -> None:
        self._trials.close()
        self._end_rounds()
        self._drop_replica()
        self._journal.close()

    def _read_journal(self) -> None:
        if self._adopted:
            self._journal.catch_up(self._loop.check)
            self._inherited = self._journal.get(WATCH_KEY, WatchEntry)
            self._trials.expect_notes()
        self._journal.poll(0 if self._round or self._replica else 0.05)
        while self._adopted:
            shard = self._adopted.pop()
            self._entries[shard] = self._journal.lists(shard)
            self._staleness.note(self._entries[shard].stale_since)
        if (order := self._journal.get(WATCH_KEY, WatchEntry)) != self._order:
            self._end_rounds()
            self._order = order

    def _work(self, order: WatchEntry) -> None:
        new_shards = self._new_shards(order)
        if new_shards or self._round:
            self._staleness.note(self._clock.now())
        self._record_staleness()
        self._check_topic()
        if self._round:
            self._advance(order, self._round)
        elif new_shards or self._is_round_due():
            self._start_round(order, new_shards)
        elif self._replica and order.search:
            self._replica.follow(0.02)
            self._staleness.note(self._replica.changed_at)
        else:
            self._stop_watching()

    def _new_shards(self, order: WatchEntry) -> set[int]:
        """After an `unwatch` has emptied a shard's lists, nothing is left to keep."""
        wanted = {n for n, e in self._entries.items() if order.search or e.answered < order.query}
        return wanted - (self._rounds.shards if self._rounds else set())

    def _is_round_due(self) -> bool:
        if not self._replica or self._clock.monotonic() < self._due_at:
            return False
        return (
            self._replica.changed_at is not None
            or self._context.event_time(self._journal) > self._event_time
        )

    def _start_round(self, order: WatchEntry, new_shards: set[int]) -> None:
        if self._rounds is None:
            topic = self._topic.open(order, to_fill=bool(order.search))
            if not order.search:
                self._drop_replica()
            elif not self._replica:
                self._replica = self._new_replica()
            self._rounds = ListRounds(self._loop, order.search, topic, self._replica)
        self._event_time, self._started_at = (
            self._context.event_time(self._journal),
            self._clock.monotonic(),
        )
        self._round = self._rounds.run(new_shards, self._event_time)
        self._advance(order, self._round)

    def _new_replica(self) -> Replica:
        context = self._context
        app, admin, manifest = context.settings.app, context.admin, context.manifest
        return Replica(app, keep_items=False, admin=admin, manifest=manifest, clock=self._clock)

    def _advance(self, order: WatchEntry, steps: Generator[Values, None, None]) -> None:
        unanswered = {n for n, entry in self._entries.items() if entry.answered < order.query}
        reply, values = wire.ReplyRecord(order.query, order.step, min(unanswered, default=0)), None
        with contained(reply.fail, "a watcher", "each worker needs room for every user's sketch"):
            if order.search:
                claim_memory(_BYTES_FOR_A_STEP)
            if order.search and unanswered:
                self._trials.admit(order.query, reply.source, inherited=order == self._inherited)
            values = next(steps, None)
        self._trials.end()
        if reply.error:
            self._end_rounds()
            self._drop_replica()
            if unanswered:  # the coordinator then withdraws the watch
                self._commit(lambda _: list(wire.reply_records(self._topics.results, reply)))
            raise DynsimError(reply.error)
        if values is None:
            self._end_round(order)
        elif values:
            self._loop.at_step("lists")
            self._commit(lambda shards: self._list_records(values, shards))
            self._context.metrics.lists_published.inc(len(values))

    def _end_round(self, order: WatchEntry) -> None:
        assert self._rounds is not None
        self._round, now = None, self._clock.monotonic()
        rest = min(_SHARE_OF_REST * (now - self._started_at), _LONGEST_REST)
        self._due_at = max(self._started_at + _SECONDS_BETWEEN_ROUNDS, now + rest)
        if not self._new_shards(order):
            self._staleness.clear()
        if self._replica:
            self._replica.follow(0)
            self._staleness.note(self._replica.changed_at)
        self._context.metrics.lists_bytes.set(self._rounds.bytes_held)
        if owed := {n for n in self._rounds.shards if self._entries[n].answered < order.query}:
            self._loop.at_step("reply")
            for shard in owed:
                self._entries[shard] = ListsEntry(order.query, self._shown_staleness())
            self._commit(lambda shards: self._reply_records(order, owed & shards))

    def _shown_staleness(self) -> int | None:
        since = self._staleness.since
        return since if since and self._clock.now() - since >= _STALE_MS else None

    def _record_staleness(self) -> None:
        """For `dynsim status`. Lists that keep up cost no write."""
        since = self._shown_staleness()
        if changed := {n for n, entry in self._entries.items() if entry.stale_since != since}:
            for shard in changed:
                self._entries[shard].stale_since = since
            self._commit(lambda shards: list(map(self._entry_record, changed & shards)))

    def _check_topic(self) -> None:
        """The client would write on into a re-created topic without a word."""
        topic, now = self._rounds and self._rounds.topic, self._clock.monotonic()
        if topic and now - self._topic_checked_at > _SECONDS_BETWEEN_TOPIC_CHECKS:
            self._topic_checked_at = now
            if self._topic.find(expected=True) != topic:
                log.warning("%s has been deleted or changed; checking every list", topic.name)
                self._end_rounds()
                self._staleness.note(self._clock.now())

    def _list_records(self, values: Values, shards: set[int]) -> list[Record]:
        assert self._rounds is not None
        if shards != self._entries.keys():
            homes = zip(values, self._rounds.shards_of(list(values)), strict=True)
            values = {user: values[user] for user, shard in homes if shard in shards}
        return self._rounds.records(values)

    def _reply_records(self, order: WatchEntry, shards: set[int]) -> list[Record]:
        """The first shard counts everyone."""
        users, records = self._replica.table.user_count() if self._replica else 0, []
        for shard in sorted(shards):
            reply = wire.ReplyRecord(order.query, order.step, shard, users=0 if shard else users)
            records += [*wire.reply_records(self._topics.results, reply), self._entry_record(shard)]
        return records

    def _entry_record(self, shard: int) -> Record:
        return self._journal.record(lists_key(shard), self._entries[shard])

    def _commit(self, records_for: Callable[[set[int]], list[Record]]) -> None:
        """`records_for` is given the shards that have not moved."""
        positions = self._replica.positions if self._replica else {}

        def commit(held: list[Partition]) -> None:
            if records := records_for({each.number for each in held}):
                self._loop.commit(records, {each: positions.get(each, 0) for each in held})

        partitions = [Partition(self._topics.updates, shard) for shard in self._entries]
        self._loop.commit_what_is_held(partitions, commit)

    def _end_rounds(self) -> None:
        if self._round:
            self._round.close()
        self._round = self._rounds = None
        self._context.metrics.lists_bytes.set(0)

    def _drop_replica(self) -> None:
        if self._replica:
            self._replica.close()
        self._replica = None

    def _stop_watching(self) -> None:
        self._end_rounds()
        self._drop_replica()
        self._staleness.clear()
