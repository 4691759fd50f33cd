"""Asks for pairs, and prints them. Usage: python subscriber.py [HOST:PORT [APP_ID]]"""

import json
import sys
import uuid

from confluent_kafka import Consumer, Producer, TopicPartition

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092"
app = sys.argv[2] if len(sys.argv) > 2 else "dynsim"
topic, query_id = f"{app}.pairs", str(uuid.uuid4())

# Without read_committed, a crashed worker's pairs would come twice.
consumer = Consumer(
    {
        "bootstrap.servers": address,
        "group.id": f"{app}.reader",
        "isolation.level": "read_committed",
        "enable.auto.commit": False,
    }
)
unfinished = set(consumer.list_topics(topic, timeout=10).topics[topic].partitions)
if not unfinished:
    sys.exit(f"there is no topic {topic}; start a worker first")
ends = {
    number: consumer.get_watermark_offsets(TopicPartition(topic, number))[1]
    for number in unfinished
}
consumer.assign([TopicPartition(topic, number, end) for number, end in ends.items()])

producer = Producer({"bootstrap.servers": address})
producer.produce(f"{app}.queries", json.dumps({"id": query_id, "type": "pairs", "threshold": 0.5}))
producer.flush(30)

# The answer is whole when every partition has shown its done.
while unfinished:
    message = consumer.poll(120)
    if message is None or message.error():
        sys.exit(f"no answer: {message.error() if message else 'is a worker running?'}")
    answer = json.loads(message.value())
    if answer["query_id"] != query_id:
        continue
    if answer["type"] == "done":
        unfinished.remove(message.partition())
    else:
        print(json.dumps([answer["user_a"], answer["user_b"], answer["similarity"]]))
print(answer["status"], answer.get("error", ""), file=sys.stderr)
consumer.close()
