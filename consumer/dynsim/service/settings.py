"""What a client or a worker is told."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from dynsim.core.config import SketchConfig
from dynsim.core.input.times import DEFAULT_FUTURE_MARGIN, parse_duration
from dynsim.formats.answers import Encoding
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.messages import SchemaDecoder
from dynsim.kafka.connection import Connection
from dynsim.kafka.reader import Reader
from dynsim.kafka.records import PART_BYTES, Partition
from dynsim.service.topics import Topics

LEAST_BLOCK_BYTES = 64 << 20  # unless it is set, or memory is short

_FUTURE_MARGIN_MS = parse_duration(DEFAULT_FUTURE_MARGIN)


@dataclass(frozen=True)
class App:
    """Where an app lives. `create_near_names` also makes a topic that looks like a misspelling."""

    connection: Connection
    topics: Topics
    create_topics: bool = True
    replication_factor: int | None = None
    create_near_names: bool = False

    def reader(self, starts: Mapping[Partition, int] | None = None, *, wait_ms: int = 50) -> Reader:
        reader = Reader(self.connection, self.topics.group("reader"), wait_ms=wait_ms)
        for partition, offset in (starts or {}).items():
            reader.start(partition, offset)
        return reader


@dataclass(frozen=True)
class EventSettings:
    mapping: FieldMapping = field(default_factory=FieldMapping)
    schemas: SchemaDecoder | None = None
    future_margin_ms: int = _FUTURE_MARGIN_MS
    max_bad_share: float = 0.5


@dataclass(frozen=True)
class QuerySettings:
    timeout_ms: int = 600_000
    max_queued: int = 1000
    block_bytes: int | None = None  # None follows the free memory
    threads: int = 1
    proactive_threshold: float | None = None
    answer_encoding: Encoding = "json"


@dataclass(frozen=True)
class BatchSizes:
    """How much each role does at a time. No answer depends on these, and tests make them small."""

    router_messages: int = 1000
    router_transaction_bytes: int = 32 << 20
    owner_records: int = 200
    owner_transaction_bytes: int = 16 << 20
    owner_record_bytes: int = PART_BYTES
    changed_users: int = 500_000  # bounds a checkpoint's tombstones, which share one transaction
    reply_bytes: int = 256 << 20
    join_pairs: int = 200_000
    answer_rows: int = 50_000  # of one query, in one transaction
    list_bytes: int = 4 << 20  # of live lists, in one transaction


@dataclass(frozen=True)
class WorkerSettings:
    app: App
    state_dir: Path
    sketch: SketchConfig = field(default_factory=SketchConfig)
    shards: int | None = None
    events: EventSettings = field(default_factory=EventSettings)
    queries: QuerySettings = field(default_factory=QuerySettings)
    checkpoint_interval_ms: int = 30_000
    instance_id: str | None = None
    http_address: tuple[str, int] | None = None
    scrub_interval_ms: int = 86_400_000
    batches: BatchSizes = field(default_factory=BatchSizes)
