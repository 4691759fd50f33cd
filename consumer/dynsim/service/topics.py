"""An app's topics: their names, the settings they are made with, and those that are unsafe."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from dynsim.errors import InputError, excerpt
from dynsim.kafka.admin import TopicSpec
from dynsim.kafka.records import LEAST_RECORD_LIMIT

TopicSettings = Mapping[str, Mapping[str, str]]  # by topic

ROLES = ("router", "owner", "coordinator", "joiner", "watcher")
DEFAULT_SHARDS = 12
MAX_SHARDS = 4096

_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000
_NAME = re.compile(r"[A-Za-z0-9._-]{1,249}")
_ROOMY = {"max.message.bytes": "1048588"}
_DURABLE = _ROOMY | {"unclean.leader.election.enable": "false"}


def _expiring(retention: int, segment: int) -> dict[str, str]:
    return _DURABLE | {
        "cleanup.policy": "delete",
        "retention.ms": str(retention),
        "retention.bytes": "-1",
        "segment.ms": str(segment),
    }


def _compacted(segment_bytes: int, tombstones_kept: int) -> dict[str, str]:
    return _DURABLE | {
        "cleanup.policy": "compact",
        "segment.bytes": str(segment_bytes),
        "segment.ms": str(_HOUR),
        "max.compaction.lag.ms": str(_DAY),
        "delete.retention.ms": str(tombstones_kept),
    }


class _OwnTopic:
    """The name of a topic that follows from the app id, and from the attribute's own name."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, topics: "Topics | None", owner: type) -> str:
        return f"{topics.app_id if topics else 'APP'}.{self._name}"


@dataclass(frozen=True)
class Topics:
    app_id: str
    events: tuple[str, ...]
    queries: str
    pairs: str
    dead_letters: str
    items_topic: str | None = None  # "" is none

    neighbors = _OwnTopic()  # it is public, but only an app that watches has it
    manifest, journal, updates, changelog = _OwnTopic(), _OwnTopic(), _OwnTopic(), _OwnTopic()
    snapshots, tasks, results = _OwnTopic(), _OwnTopic(), _OwnTopic()

    @classmethod
    def of(
        cls,
        app_id: str,
        events: tuple[str, ...] = (),
        queries: str | None = None,
        pairs: str | None = None,
        dead_letters: str | None = None,
        items: str | None = None,
    ) -> Self:
        return cls(
            app_id,
            tuple(dict.fromkeys(events)) or (f"{app_id}.events",),
            queries or f"{app_id}.queries",
            pairs or f"{app_id}.pairs",
            dead_letters or f"{app_id}.dead-letters",
            items,
        )

    def __post_init__(self) -> None:
        names = [*self.public, *self.internal, *filter(None, [self.items_topic])]
        for name in (self.app_id, *names):
            if not _NAME.fullmatch(name):
                raise InputError(
                    f"{excerpt(name)} cannot name an app or a topic; "
                    "a topic's name is up to 249 letters, digits, dots, dashes and underscores"
                )
            if names.count(name) > 1:
                raise InputError(f"the topic {name} was given two jobs")

    @property
    def items(self) -> str:
        """The topic of descriptions, or "" if there is none. Its usual name may have been taken."""
        usual = f"{self.app_id}.items"
        return usual * (usual not in self.public) if self.items_topic is None else self.items_topic

    @property
    def internal(self) -> list[str]:
        return [spec.name for spec in self.internal_specs(DEFAULT_SHARDS)]

    @property
    def public(self) -> list[str]:
        return [*self.events, self.queries, self.pairs, self.dead_letters]

    @property
    def inputs(self) -> list[str]:
        return [*self.events, self.queries]

    def group(self, role: str) -> str:
        return f"{self.app_id}.{role}"

    def command_to_inherit(self, new_app: str, old_app: str) -> str:
        """It prepares an app on these event topics, and gives it another's erasures."""
        where = f"--app-id {new_app} --events-topic {','.join(self.events)}"
        return f"dynsim reset {where} --forgotten-from {old_app}"

    def ways_to_inherit(self, other: str) -> str:
        return (
            f"stop its workers, and run {self.command_to_inherit(self.app_id, other)}. A new app "
            f"that dynsim copy --from-app {other} starts has that app's users and erasures"
        )

    @property
    def ways_to_change_settings(self) -> str:
        return (
            f"start a new app: dynsim copy --from-app {self.app_id} --app-id NEW --events-topic "
            f"{','.join(self.events)} --shards N keeps every user. For a setting other than the "
            "shards, run dynsim reset, or prepare a new app that keeps forgotten users out, with "
            f"{self.command_to_inherit('NEW', self.app_id)}. Those two read the events again, and "
            "lose any that Kafka has deleted"
        )

    def public_specs(self) -> list[TopicSpec]:
        plain = _ROOMY | {"cleanup.policy": "delete"}
        return [
            *(TopicSpec(name, DEFAULT_SHARDS, plain) for name in self.events),
            TopicSpec(self.queries, 1, plain),
            TopicSpec(self.pairs, 4, plain),
            # They come in a router's LZ4, which not every client reads.
            TopicSpec(self.dead_letters, 1, plain | {"compression.type": "gzip"}),
        ]

    def neighbors_spec(self) -> TopicSpec:
        return TopicSpec(self.neighbors, 4, _compacted(1 << 27, _DAY))

    def items_spec(self) -> TopicSpec:
        """Compaction waits, so that a bad description is seen beside the one before it."""
        if not self.items:
            raise InputError("the app has no topic of descriptions; name one with --items-topic")
        lags = {"min.compaction.lag.ms": str(_DAY), "max.compaction.lag.ms": str(7 * _DAY)}
        return TopicSpec(self.items, 1, _compacted(1 << 27, _DAY) | lags)

    def internal_specs(self, shards: int) -> list[TopicSpec]:
        scratch = _expiring(2 * _HOUR, 10 * _MINUTE)
        return [
            TopicSpec(self.manifest, 1, _compacted(1 << 22, _DAY)),
            TopicSpec(self.journal, 1, _compacted(1 << 22, _HOUR)),
            TopicSpec(self.updates, shards, _expiring(7 * _DAY, _DAY)),
            TopicSpec(self.changelog, shards, _compacted(1 << 27, _DAY)),
            TopicSpec(self.snapshots, shards, scratch),
            TopicSpec(self.tasks, shards, scratch),
            TopicSpec(self.results, 1, scratch),
        ]


def unsafe_settings(
    spec: TopicSpec, actual: Mapping[str, str], least_retention: int | None
) -> Iterator[str]:
    """Names what could lose records. `least_retention` is None for a public topic."""

    def wrong(name: str, needed: str) -> str:
        return f"{spec.name} has {name}={actual[name]}, and needs {needed}"

    actual = {**spec.config, **actual}  # a setting that the broker does not show cannot be judged
    policy = spec.config["cleanup.policy"]
    if actual["cleanup.policy"] != policy:
        yield wrong("cleanup.policy", policy)
    if int(actual["max.message.bytes"]) < LEAST_RECORD_LIMIT:
        yield wrong("max.message.bytes", f"at least {LEAST_RECORD_LIMIT}")
    if least_retention is None:
        return
    if actual.get("unclean.leader.election.enable") == "true":
        yield wrong("unclean.leader.election.enable", "false")
    if policy == "delete" and 0 <= int(actual["retention.ms"]) < least_retention:
        yield wrong("retention.ms", f"at least {least_retention}")
    if policy == "delete" and int(actual["retention.bytes"]) >= 0:
        yield wrong("retention.bytes", "-1")
