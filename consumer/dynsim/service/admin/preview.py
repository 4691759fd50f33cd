"""The first messages of the event topics, for a look at how they would be read."""

import itertools
from collections.abc import Iterator

from dynsim.kafka.records import Message
from dynsim.service.settings import App
from dynsim.service.state.connecting import connect, deadline_check


def first_messages(app: App, count: int) -> Iterator[Message]:
    admin = connect(app)
    partitions = [p for name in app.topics.events for p in admin.existing_topic(name).partitions]
    starts, ends = admin.start_offsets(partitions), admin.end_offsets(partitions)
    check = deadline_check(30, "the event topics, which an open transaction can hold back")
    with app.reader(starts) as reader:
        yield from itertools.islice(
            itertools.chain.from_iterable(reader.read_to(ends, check)), count
        )
