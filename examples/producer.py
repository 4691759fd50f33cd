"""Sends a few likes and one unlike. Usage: python producer.py [HOST:PORT [APP_ID]]"""

import json
import sys

from confluent_kafka import Producer

address = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:9092"
app = sys.argv[2] if len(sys.argv) > 2 else "dynsim"

# Idempotence keeps retries from repeating or reordering events.
producer = Producer({"bootstrap.servers": address, "enable.idempotence": True})
for user, item, op in [
    ("ada", "radiohead", "add"),
    ("ada", "portishead", "add"),
    ("bob", "radiohead", "add"),
    ("bob", "portishead", "add"),
    ("bob", "blur", "add"),
    ("bob", "blur", "remove"),
]:
    event = {"user": user, "item": item, "op": op}
    # The key keeps one user's events in order.
    producer.produce(
        f"{app}.events",
        json.dumps(event),
        key=user,
        on_delivery=lambda error, _: error and sys.exit(str(error)),
    )
if producer.flush(30):
    sys.exit("Kafka did not take the events")
