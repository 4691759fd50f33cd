"""Every metric that a worker exports."""

import contextlib

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from dynsim.core.input import times

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600)


class Staleness:
    """Since when the live lists have lagged. It outlasts a watcher that has to start again."""

    def __init__(self) -> None:
        self.since: int | None = None

    def note(self, moment: int | None) -> None:
        if moment is not None:
            self.since = min(moment, self.since or moment)

    def clear(self) -> None:
        self.since = None

    def seconds(self) -> float:
        since = self.since
        return max(times.now() - since, 0) / 1000 if since else 0


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.events = self._counter(
            "events", "Events routed and applied; messages rejected", "outcome"
        )
        self.reloads = self._counter(
            "reloads", "Times that a role went back to what is committed", "role"
        )
        self.queries = self._counter("queries", "Queries that ended", "status")
        self.pairs = self._counter("pairs", "Pairs and comparisons published")
        self.snapshot_bytes_read = self._counter("snapshot_read_bytes", "Samples read for joins")
        self.lag = self._gauge(
            "lag_offsets", "Offsets not yet read, by this worker", "topic", "partition"
        )
        self.ready = self._gauge("ready", "1 if this worker has joined and restored its shards")
        self.store_failed = self._gauge(
            "store_failed", "1 if the state directory cannot be written"
        )
        self.open_queries = self._gauge("open_queries", "Queries that this worker is coordinating")
        self.users = self._gauge("users", "Users who hold any item", "shard")
        self.sketch_bytes = self._gauge("sketch_bytes", "Native memory in use", "shard")
        self.stuck_rows = self._gauge("stuck_rows", "Folded rows that would not peel", "shard")
        self.checkpoint_age = self._gauge(
            "checkpoint_age_seconds", "Age of the oldest change that no checkpoint holds", "shard"
        )
        self.restore_progress = self._gauge(
            "restore_progress_ratio", "Share of the changelog that has been read", "shard"
        )
        self.lists_published = self._counter("lists_published", "Live lists written")
        self.lists_bytes = self._gauge("lists_bytes", "Native memory that live lists take")
        self.staleness = Staleness()
        self._gauge(
            "lists_stale_seconds", "Age of the oldest change that the live lists lack"
        ).set_function(self.staleness.seconds)
        self.query_seconds = Histogram(
            "dynsim_query_seconds",
            "Time from a query's arrival to its done",
            ["type"],
            buckets=_SECONDS,
            registry=self.registry,
        )
        # A series that starts at zero lets a rate see its first increase.
        for outcome in ("routed", "applied", "rejected"):
            self.events.labels(outcome)
        for status in ("complete", "truncated", "failed"):
            self.queries.labels(status)

    def forget_shard(self, shard: int) -> None:
        gauges = (self.users, self.sketch_bytes, self.stuck_rows, self.checkpoint_age)
        for gauge in (*gauges, self.restore_progress):
            with contextlib.suppress(KeyError):  # older clients raise for a series that was not set
                gauge.remove(str(shard))

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"dynsim_{name}", meaning, labels, registry=self.registry)

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(f"dynsim_{name}", meaning, labels, registry=self.registry)
