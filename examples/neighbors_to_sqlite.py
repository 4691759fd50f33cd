"""Follows the live lists into a SQLite table, until it is stopped. It goes on where it left off.

If the topic is ever re-created, delete FILE too: its lists and offsets are of the old one.

Usage: python neighbors_to_sqlite.py FILE [HOST:PORT [APP_ID]]
"""

import json
import sqlite3
import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition

database = sqlite3.connect(sys.argv[1] if len(sys.argv) > 1 else sys.exit(__doc__))
address = sys.argv[2] if len(sys.argv) > 2 else "127.0.0.1:9092"
app = sys.argv[3] if len(sys.argv) > 3 else "dynsim"
topic = f"{app}.neighbors"
database.executescript("""
    PRAGMA journal_mode = WAL;
    CREATE TABLE IF NOT EXISTS neighbors
        (user TEXT, rank INTEGER, neighbor TEXT, similarity REAL, PRIMARY KEY (user, rank));
    CREATE TABLE IF NOT EXISTS positions (partition INTEGER PRIMARY KEY, next INTEGER);
""")

consumer = Consumer(
    {
        "bootstrap.servers": address,
        "group.id": f"{app}.reader",
        "isolation.level": "read_committed",
        "enable.auto.commit": False,
        "auto.offset.reset": "error",
    }
)
partitions = consumer.list_topics(topic, timeout=10).topics[topic].partitions
if not partitions:
    sys.exit(f"there is no topic {topic}; run dynsim watch first")
saved = dict(database.execute("SELECT partition, next FROM positions"))
consumer.assign([TopicPartition(topic, n, saved.get(n, OFFSET_BEGINNING)) for n in partitions])

while True:
    messages = consumer.consume(1000, 0.2)
    with database:  # the lists and the positions are saved together
        for message in messages:
            if message.error():
                sys.exit(str(message.error()))
            user, value = message.key().decode(), message.value()
            neighbors = json.loads(value)["neighbors"] if value else []
            rows = [(user, rank, n["user"], n["similarity"]) for rank, n in enumerate(neighbors, 1)]
            database.execute("DELETE FROM neighbors WHERE user = ?", [user])
            database.executemany("INSERT INTO neighbors VALUES (?, ?, ?, ?)", rows)
            position = (message.partition(), message.offset() + 1)
            database.execute("REPLACE INTO positions VALUES (?, ?)", position)
