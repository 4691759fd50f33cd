"""The coordinator's copy of the items' descriptions, and what becomes of bad ones."""

import logging

from dynsim.errors import excerpt
from dynsim.kafka.records import offset_of
from dynsim.service.roles.coordinator.dispatch import Dispatch
from dynsim.service.runtime.dead_letters import dead_letter
from dynsim.service.runtime.loop import Context
from dynsim.service.state.items_topic import ItemsTopic
from dynsim.service.state.journal import DESCRIPTIONS_KEY, DescriptionsEntry, Journal

log = logging.getLogger(__name__)


class Describing:
    """The journal must have caught up. Drop this if a transaction that it added to fails."""

    def __init__(self, context: Context, journal: Journal) -> None:
        self._context, self._journal, settings = context, journal, context.settings
        kept = journal.kept_descriptions()
        self.topic = ItemsTopic(
            settings.app, context.admin, context.clock, settings.sketch.seed, kept
        )
        self._entry = journal.get(DESCRIPTIONS_KEY, DescriptionsEntry) or DescriptionsEntry()

    def follow(self, out: Dispatch) -> None:
        offsets, topics = self._entry.offsets, self._context.settings.app.topics
        new = [
            r for r in self.topic.read() if offset_of(r.message) >= offsets.get(r.partition_id, 0)
        ]
        for message, source, reason in new:
            out.records.append(dead_letter(topics.dead_letters, message, reason))
            offsets[source] = offset_of(message) + 1
        if new:
            out.records.append(self._journal.record(DESCRIPTIONS_KEY, self._entry))
            self._context.metrics.events.labels("rejected").inc(len(new))
            log.warning(
                "%d bad descriptions go to the dead letters, such as that of %s: %s",
                len(new),
                excerpt(new[0].message.key()),
                new[0].reason,
            )
        out.records += (
            self._journal.record(key, self.topic.kept.get(key))
            for key in sorted(self.topic.changed)
        )
        self.topic.changed.clear()
