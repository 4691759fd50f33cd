"""Reads each message's value and does nothing with it. It prints as `quix_app` does."""

import gc
import sys

from confluent_kafka import Consumer, TopicPartition

address, name, _, total = sys.argv[1:]
gc.freeze()  # as a worker does
gc.set_threshold(100_000)

tuning = {"fetch.queue.backoff.ms": 5, "fetch.wait.max.ms": 50}
tuning |= {"fetch.max.bytes": 2 << 20, "queued.min.messages": 30_000}  # as a worker has them
consumer = Consumer({"bootstrap.servers": address, "group.id": name, **tuning})
topic = f"{name}.events"
partitions = consumer.list_topics(topic, 30).topics[topic].partitions
consumer.assign([TopicPartition(topic, partition, 0) for partition in partitions])
consumer.poll()
print("ready", flush=True)
unread = int(total) - 1
while unread:
    unread -= len([message.value() for message in consumer.consume(min(1000, unread), 1)])
print("done", flush=True)
