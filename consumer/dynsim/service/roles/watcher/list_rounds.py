"""Brings some shards' lists in the neighbours topic up to date, for one `watch` or `unwatch`.

A round applies all the updates that there are, and then publishes what they changed. What comes
meanwhile waits in Kafka for the next one. So more events make longer rounds, and no queue.
"""

import itertools
from collections.abc import Generator, Iterator

from dynsim.core.events import shards_of
from dynsim.core.queries import WatchQuery, stored_query
from dynsim.core.queries.watch import MAX_LIST_LENGTH
from dynsim.core.search.list_keeper import Lists, LiveLists
from dynsim.formats.answers import encoder
from dynsim.formats.list_messages import encode_list
from dynsim.kafka.admin import TopicInfo
from dynsim.kafka.records import Record, keyed_records, partition_of, partitions_of_keys
from dynsim.service.replica import Replica
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.lists_topic import ListsTopic, holds_a_list, refuse_misplaced, user_of

Values = dict[str, bytes | None]  # by user

_BYTES_PER_TOMBSTONE = 200


class ListRounds:
    """`search` is the query as JSON. With none, and no replica, every list is empty."""

    def __init__(
        self, loop: Loop, search: bytes | None, topic: TopicInfo | None, replica: Replica | None
    ) -> None:
        self._loop, self._context, self._replica = loop, loop.context, replica
        self._encode = encoder(loop.context.settings.queries.answer_encoding)
        self._part_bytes = loop.context.settings.batches.list_bytes
        self.topic = topic
        self.shards: set[int] = set()  # whose lists it keeps
        self._arriving: set[int] = set()  # of those, the ones that are in their first round
        self._found_in: dict[str, int] = {}  # the partitions of the lists that are being emptied
        self._search = search
        self._lists: LiveLists | None = None

    @property
    def bytes_held(self) -> int:
        return self._lists.counts().bytes if self._lists else 0

    def drop(self, shard: int) -> None:
        """It may come in the middle of a round."""
        self.shards.discard(shard)
        self._arriving.discard(shard)
        if self._lists:
            self._lists.keep(self.shards)

    def shards_of(self, users: list[str]) -> list[int]:
        return shards_of(users, self._context.settings.sketch.seed, self._context.manifest.shards)

    def records(self, values: Values) -> list[Record]:
        """The producer is told each partition, as its own count of them may be out of date."""
        assert self.topic is not None
        keys = list(map(str.encode, values))
        homes = partitions_of_keys(keys, self.topic.partition_count)
        homes = map(self._found_in.get, values, homes)
        return keyed_records(self.topic.name, keys, values.values(), homes)

    def run(self, new_shards: set[int], event_time: int) -> Generator[Values, None, None]:
        """One round. It yields often, and what it yields must be committed before it goes on."""
        self.shards |= new_shards
        self._arriving = set(new_shards)
        published: dict[str, int] = {}  # for the arriving shards, a hash of each list
        if new_shards:
            yield from self._read_topic(published)
        if self._search and self._replica:
            for _ in self._replica.catching_up(self._loop.check):
                yield {}
            self._lists = self._lists or self._live_lists(self._search, self._replica)
            if new_shards:
                self._lists.keep(self.shards)
            self._replica.changed_at = None
            self._replica.table.settle(event_time)
            yield from self._changed_values(self._lists, published)
        unlisted = iter(published)
        while users := list(itertools.islice(unlisted, self._part_bytes // _BYTES_PER_TOMBSTONE)):
            yield dict.fromkeys(itertools.compress(users, self._are_arriving(users)))
        self._found_in = {}

    def _live_lists(self, stored: bytes, replica: Replica) -> LiveLists:
        query = stored_query(stored)
        assert isinstance(query, WatchQuery)
        search = query.search()
        # One more than a record holds shows that the list is truncated.
        search = search._replace(top_k=search.top_k or MAX_LIST_LENGTH + 1)
        return replica.table.live_lists(search, self._context.manifest.shards)

    def _are_arriving(self, users: list[str]) -> Iterator[bool]:
        return map(self._arriving.__contains__, self.shards_of(users))

    def _read_topic(self, published: dict[str, int]) -> Iterator[Values]:
        if self.topic is None:
            return
        source = ListsTopic(self._context.settings.app, self._context.admin)
        for messages in source.read_whole(self.topic, self._loop.check):
            latest = {user: each for each in messages if (user := user_of(each))}
            if self._search:
                refuse_misplaced(self.topic, list(filter(user_of, messages)))
            for user, each in itertools.compress(latest.items(), self._are_arriving([*latest])):
                if self._search and each.value() is not None:
                    published[user] = hash(each.value())
                elif holds_a_list(each):
                    published[user], self._found_in[user] = 0, partition_of(each).number
                else:
                    published.pop(user, None)
            yield {}

    def _changed_values(self, lists: LiveLists, published: dict[str, int]) -> Iterator[Values]:
        is_finished = False
        while not is_finished:
            changed: Lists = {}
            is_finished = lists.gather(changed, self._part_bytes)
            values = {user: encode_list(user, each, self._encode) for user, each in changed.items()}
            if published:
                values = {u: v for u, v in values.items() if published.pop(u, None) != hash(v)}
            yield values
