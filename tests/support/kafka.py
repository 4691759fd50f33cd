"""Kafka as an outside program sees it, through the plain client."""

import time

from confluent_kafka import Consumer, IsolationLevel, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from dynsim.local.broker import Broker

IMPATIENT = {"group.min.session.timeout.ms": "1000", "log.cleaner.backoff.ms": "500"}


def quick_broker(directory, **overrides):
    """A broker that notices failures, and compacts, sooner than a real one would."""
    return Broker(directory, overrides=IMPATIENT | overrides)


def wait_until(condition, what, seconds=150):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


class Cluster:
    def __init__(self, address, properties=None):
        self.config = {"bootstrap.servers": address, "log_level": 0, **(properties or {})}
        self.config["reconnect.backoff.max.ms"] = 500
        self.admin = AdminClient(self.config)

    def producer(self, **properties):
        producer = Producer({**self.config, "enable.idempotence": True, **properties})
        if "transactional.id" in properties:
            producer.init_transactions(60)
        return producer

    def consumer(self, topic, group="test", wait_ms=50):
        settings = {"group.id": group, "enable.partition.eof": True, "fetch.wait.max.ms": wait_ms}
        consumer = Consumer({**self.config, **settings, "enable.auto.commit": False})
        consumer.assign([TopicPartition(topic, p, -2) for p in range(self.partition_count(topic))])
        return consumer

    def partition_count(self, topic):
        found = self.admin.list_topics(timeout=30).topics.get(topic)
        return len(found.partitions) if found else 0

    def end_offsets(self, topic):
        partitions = [TopicPartition(topic, p) for p in range(self.partition_count(topic))]
        asked = self.admin.list_offsets(
            dict.fromkeys(partitions, OffsetSpec.latest()),
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
        )
        ends = {each.partition: future.result().offset for each, future in asked.items()}
        assert min(ends.values()) >= 0, "a leader did not answer"
        return ends

    def read_all(self, topic):
        """Every committed record, up to the end that the topic has now."""
        unread, records = self.end_offsets(topic), []
        consumer = self.consumer(topic)

        def read_more():
            for message in consumer.consume(10_000, 0.02):
                if not message.error():
                    records.append(message)
                elif message.offset() >= unread.get(message.partition(), 0):
                    unread.pop(message.partition(), None)
            return not unread

        wait_until(read_more, f"the end of {topic}")
        consumer.close()
        return records

    def partition(self, topic, number=0):
        """Its leader, replicas and in-sync replicas."""
        return self.admin.list_topics(timeout=30).topics[topic].partitions[number]

    def settings(self, topic):
        resource = ConfigResource("topic", topic)
        found = self.admin.describe_configs([resource])[resource].result()
        return {name: entry.value for name, entry in found.items()}

    def create(self, topic, partitions, replicas=-1, **config):
        made = self.admin.create_topics([NewTopic(topic, partitions, replicas, config=config)])
        made[topic].result()
        wait_until(lambda: self._has_leaders(topic, partitions), f"{topic} to appear")

    def delete(self, *topics):
        for future in self.admin.delete_topics(list(topics)).values():
            future.result()
        wait_until(lambda: not any(map(self.partition_count, topics)), "the topics to go")

    def add_partitions(self, topic, total):
        self.admin.create_partitions([NewPartitions(topic, total)])[topic].result()
        wait_until(lambda: self._has_leaders(topic, total), "the new partitions")

    def configure(self, topic, settings):
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in settings.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=entries)
        self.admin.incremental_alter_configs([resource])[resource].result()
        wait_until(lambda: settings.items() <= self.settings(topic).items(), "the new settings")

    def compact_soon(self, topic):
        """Has the cleaner take old values and tombstones. It needs writes to close a segment."""
        eager = {"segment.ms": "100", "delete.retention.ms": "0"}
        self.configure(topic, eager | {"min.cleanable.dirty.ratio": "0.01"})

    def expire(self, topic):
        """Deletes every record, as retention would."""
        ends = [TopicPartition(topic, p, end) for p, end in self.end_offsets(topic).items()]
        for future in self.admin.delete_records(ends).values():
            future.result()

    def _has_leaders(self, topic, count):
        try:
            return self.partition_count(topic) == count and len(self.end_offsets(topic)) == count
        except Exception:
            return False
