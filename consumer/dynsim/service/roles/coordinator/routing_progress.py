"""How far the routers must read before a query may start, and whether they have."""

from dynsim.kafka.records import Partition
from dynsim.service.runtime.loop import Context
from dynsim.service.state.journal import Journal


class RoutingProgress:
    """A query's targets are end offsets of the event topics, by partition id."""

    def __init__(self, context: Context, journal: Journal) -> None:
        self._context, self._journal = context, journal
        self._partitions: dict[str, Partition] = {}

    def ends(self) -> dict[Partition, int]:
        topics = self._context.unchanged_topics(self._context.settings.app.topics.events)
        partitions = [partition for topic in topics for partition in topic.partitions]
        self._partitions = {self._context.manifest.partition_id(each): each for each in partitions}
        return self._context.admin.end_offsets(partitions)

    def targets_now(self) -> dict[str, int]:
        return self.behind(
            {self._context.manifest.partition_id(p): end for p, end in self.ends().items()}
        )

    def behind(self, targets: dict[str, int]) -> dict[str, int]:
        return {p: end for p, end in targets.items() if (self._journal.routed_to(p) or 0) < end}

    def describe(self, targets: dict[str, int]) -> str | None:
        """What a query with these targets is waiting for, if anything."""
        if not (keys := list(self.behind(targets))):
            return None
        if not self._partitions:
            self.ends()
        names = ", ".join(str(self._partitions.get(key, key)) for key in keys[:5])
        return f"earlier events in {names}, which an open transaction can hold back"
