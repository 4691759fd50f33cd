"""Turns the routers' lag from offsets into time."""

from collections.abc import Mapping

from dynsim.core.input import times
from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition, partition_of
from dynsim.service.settings import App
from dynsim.service.state.connecting import deadline_check

_SECONDS_TO_READ = 5


def seconds_behind(app: App, admin: Admin, routed: Mapping[Partition, int]) -> int:
    """The age of the oldest among each partition's next committed record."""
    starts, ends = admin.start_offsets(routed), admin.stable_offsets(routed)
    oldest = now = times.now()
    check = deadline_check(_SECONDS_TO_READ, "the oldest unread events")
    unread = {p: at for p in routed if (at := max(routed[p], starts[p])) < ends[p]}
    with app.reader(unread) as reader:
        while any(offset < ends[partition] for partition, offset in reader.positions.items()):
            check()
            for message in reader.read(1000, 0.05):
                if partition_of(message) in reader.positions:
                    reader.stop(partition_of(message))
                    stamped = message.timestamp()[1]
                    oldest = min(oldest, stamped) if stamped >= 0 else oldest
    return (now - oldest) // 1000
