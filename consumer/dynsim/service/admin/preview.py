"""The first messages of the event topics, for a look at how they would be read."""

import contextlib
import itertools
from collections.abc import Iterator

from dynsim.kafka.reader import Reader
from dynsim.kafka.records import Message
from dynsim.service.client import connect, deadline_check
from dynsim.service.settings import App


def first_messages(app: App, count: int) -> Iterator[Message]:
    admin = connect(app)
    partitions = [p for name in app.topics.events for p in admin.existing_topic(name).partitions]
    starts, ends = admin.start_offsets(partitions), admin.end_offsets(partitions)
    check = deadline_check(30, "the event topics, which an open transaction can hold back")
    with contextlib.closing(Reader(app.connection, app.topics.group("reader"))) as reader:
        for partition in partitions:
            reader.start(partition, starts[partition])
        batches = (batch for p in partitions for batch in reader.read_until(p, ends[p], check))
        yield from itertools.islice(itertools.chain.from_iterable(batches), count)
