"""Kafka in memory, behind the calls that dynsim makes of its client. Transactions take no time."""

import bisect
import functools
from collections import Counter, defaultdict

from confluent_kafka import KafkaError, Message, TopicPartition, murmur2

from dynsim.kafka.admin import TopicInfo
from dynsim.kafka.records import ANY_PARTITION, Partition


class MemoryKafka:
    """It is both the connection and the admin client. `after_commit` may raise, as a crash."""

    def __init__(self, specs, rng, clock):
        self.rng, self._clock = rng, clock
        self._topics = {s.name: TopicInfo(s.name, f"id-{s.name}", s.partition_count) for s in specs}
        self._settings = {spec.name: spec.config for spec in specs}
        self._logs, self._ends = defaultdict(list), defaultdict(int)
        self._notes = defaultdict(dict)
        self.transactions = []  # for each, its writer and the partition and size of each record
        self.after_commit = lambda: None

    def append(self, topic, value, key=None, number=ANY_PARTITION):
        if number == ANY_PARTITION:
            number = murmur2(key or b"", self._topics[topic].partition_count)
        partition, stamp = Partition(topic, number), (1, self._clock.now())
        fields = {"key": key, "value": value, "timestamp": stamp, "offset": self._ends[partition]}
        self._logs[partition].append(Message(topic=topic, partition=number, **fields))
        self._ends[partition] += 1
        return self._logs[partition][-1]

    def commit(self, writer, records):
        written = []
        for *record, on_delivery in records:
            message = self.append(*record)
            written.append((Partition(message.topic(), message.partition()), len(message)))
            if on_delivery:
                on_delivery(None, message)
        for partition in dict(written):
            self._ends[partition] += 1  # for the control record
        self.transactions.append((writer, written))
        self.after_commit()

    def add_partitions(self, name, total):
        self._topics[name] = self._topics[name]._replace(partition_count=total)

    def recreate(self, name, partition_count):
        for partition in self._topics[name].partitions:
            self._logs[partition], self._ends[partition] = [], 0
        self._topics[name] = TopicInfo(name, f"new-{name}", partition_count)

    def compact(self, name):
        """Keeps each key's last record, unless that is a tombstone."""
        for partition in self._topics[name].partitions:
            latest = {message.key(): message for message in self._logs[partition]}
            kept = (message for message in latest.values() if message.value() is not None)
            self._logs[partition] = sorted(kept, key=Message.offset)

    def fetch(self, partition, offset, limit=None):
        log = self._logs[partition]
        start = bisect.bisect_left(log, offset, key=Message.offset)
        return log[start:][:limit]

    def consumer(self, group, own, defaults=None):
        return _Member(own["client.id"]) if "client.id" in own else _Reader(self)

    def producer(self, defaults, own):
        return _Transactor(self, own["transactional.id"])

    def topics(self, names, expected=()):
        return {name: self._topics[name] for name in names}

    def settings(self, names):
        return {name: self._settings[name] for name in names}

    def existing_topic(self, name):
        return self._topics[name]

    def start_offsets(self, partitions):
        return dict.fromkeys(partitions, 0)

    def end_offsets(self, partitions):
        return {partition: self._ends[partition] for partition in partitions}

    def end_offset(self, partition):
        return self._ends[partition]

    def notes(self, group):
        return list(self._notes[group].values())

    def leave_note(self, group, partition, text):
        self._notes[group][partition] = text

    def span(self, partition):
        return range(self._ends[partition])

    def members(self, group):
        return []  # so no worker is of an older release


class _Reader:
    """Each fetch serves the partitions in a random order, and may leave some for the next."""

    def __init__(self, kafka):
        self._kafka, self._positions = kafka, {}

    def incremental_assign(self, partitions):
        self._positions |= {Partition(p.topic, p.partition): p.offset for p in partitions}

    def incremental_unassign(self, partitions):
        for each in partitions:
            del self._positions[Partition(each.topic, each.partition)]

    def consume(self, limit, timeout):
        kafka, found = self._kafka, []
        behind = [p for p, at in self._positions.items() if at < kafka.span(p).stop]
        for partition in kafka.rng.sample(behind, kafka.rng.randint(bool(behind), len(behind))):
            if len(found) < limit:
                found += self._fetch(partition, limit - len(found))
        return found

    def _fetch(self, partition, limit):
        limit = 1 if partition.topic.endswith(".snapshots") else limit  # real chunks fill a fetch
        if messages := self._kafka.fetch(partition, self._positions[partition], limit):
            self._positions[partition] = messages[-1].offset() + 1
            return messages
        end = self._positions[partition] = self._kafka.span(partition).stop
        error = KafkaError(KafkaError._PARTITION_EOF)
        return [Message(topic=partition.topic, partition=partition.number, offset=end, error=error)]

    def list_topics(self, topic, timeout):
        """It has no leaders to find."""

    def poll(self, timeout):
        return None

    def position(self, partitions):
        keys = (Partition(each.topic, each.partition) for each in partitions)
        return [TopicPartition(*key, self._positions[key]) for key in keys]

    def close(self):
        self._positions.clear()


class PoorConnection:
    """Its readers get a few records at a time, and `loss` is the chance that a fetch fails."""

    def __init__(self, kafka, loss=0):
        self._kafka, self.loss = kafka, loss
        self.fetched, self.failures = Counter(), 0

    def consumer(self, group, own, defaults=None):
        reader = _Reader(self._kafka)
        reader.consume = functools.partial(self._consume, reader.consume)
        return reader

    def _consume(self, consume, limit, timeout):
        messages = consume(min(limit, 5), timeout)
        if messages and messages[0].topic().endswith(".journal"):  # a real fetch holds it all
            return messages + consume(limit, timeout)
        self.fetched.update(message.topic() for message in messages)
        if self._kafka.rng.random() < self.loss:
            self.failures += 1
            messages.append(Message(topic="", partition=0, error=KafkaError(KafkaError._TRANSPORT)))
        return messages


class _Member:
    """The simulation calls `assign` and `revoke`, where Kafka's group would."""

    def __init__(self, name):
        self._name = name

    def subscribe(self, topics, on_assign, on_revoke, on_lost):
        self.assign = lambda partition: on_assign(self, [TopicPartition(*partition)])
        self.revoke = lambda partition: on_revoke(self, [TopicPartition(*partition)])

    def memberid(self):
        return self._name

    def consumer_group_metadata(self):
        return self._name.encode()

    def incremental_assign(self, partitions):
        """A member reads nothing."""

    pause = incremental_assign


class _Transactor:
    def __init__(self, kafka, name):
        self._kafka, self._name, self._records = kafka, name, None

    def begin_transaction(self):
        self._records = []

    def produce(self, topic, value, key, partition, on_delivery, headers=None):
        self._records.append((topic, value, key, partition, on_delivery))

    def commit_transaction(self, timeout):
        self._kafka.commit(self._name, self._records)

    def _nothing_to_wait_for(self, *_):
        return 0

    init_transactions = send_offsets_to_transaction = flush = poll = _nothing_to_wait_for
