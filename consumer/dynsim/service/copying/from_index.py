"""Starts an app from a saved index, which it reads a part at a time."""

import logging
from typing import BinaryIO, Literal

import msgspec

from dynsim.core.config import SketchConfig
from dynsim.core.events import EventBatch
from dynsim.core.index_file import read_index
from dynsim.core.recommend.descriptions import Descriptions
from dynsim.core.table import Table
from dynsim.service.admin.forgotten import erasures_of_other_app
from dynsim.service.copying.new_app import NewApp
from dynsim.service.settings import App
from dynsim.service.state.connecting import connect
from dynsim.service.state.erasure import ErasedEvents
from dynsim.service.state.history import describe_lost_erasures

log = logging.getLogger(__name__)


class IndexCopy:
    """Making one only reads the index's header. `config` is the index's."""

    def __init__(self, file: BinaryIO, name: str, target: App) -> None:
        self._header, self._described, self._states = read_index(file, name, may_go_on=False)
        self.config, self._target = self._header.config, target

    def run(
        self,
        config: SketchConfig,
        shards: int,
        start_from: Literal["earliest", "latest"],
        forgotten_from: str | None,
    ) -> int:
        """Returns the number of users that it wrote."""
        target, admin = self._target, connect(self._target)
        erasures = erasures_of_other_app(target, admin, forgotten_from) if forgotten_from else {}
        new = NewApp(target, admin, config, shards)
        partitions = [p for name in target.topics.events for p in new.found[name].partitions]
        earliest, ends = admin.start_offsets(partitions), admin.end_offsets(partitions)
        erased, left_out = ErasedEvents(erasures.values()), 0
        for part in self._states:
            (table := Table(config)).import_states(part, mark_stored=False)
            gone = (
                [user for user in msgspec.msgpack.decode(part)[::2] if erased.names_any([user])]
                if erased
                else []
            )
            if gone:
                table.apply(EventBatch.clearing(gone))
            left_out += len(gone)
            new.add_users(table)
        if self._described:
            (descriptions := Descriptions(config.seed)).load(self._described)
            newer = new.items_described()
            new.add_descriptions([row for row in descriptions.rows() if row.item not in newer])
        new.go_on_from(earliest if start_from == "earliest" else ends, self._header.clock)
        manifest = new.finish(erasures, config.format, {})
        if forgotten_from:
            log.info("users left out, whom %s has forgotten: %d", forgotten_from, left_out)
        _say_what_it_reads(target, sum(ends.values()) - sum(earliest.values()), start_from)
        if start_from == "earliest":
            events = [new.found[name] for name in target.topics.events]
            for doubt in describe_lost_erasures(
                target, manifest, events, erasures, lambda: None, _ways_to_inherit
            ):
                log.warning("%s", doubt)
            for name in sorted({p.topic for p, start in earliest.items() if start}):
                log.warning(
                    "%s has lost its oldest records. Any of them that the index lacks are missing",
                    name,
                )
        return new.user_count


def _ways_to_inherit(other: str) -> str:
    return f"send it each forget again, or copy to another app with --forgotten-from {other}"


def _say_what_it_reads(app: App, records: int, start_from: str) -> None:
    topics = ", ".join(app.topics.events)
    if not records:
        log.info("the app will read every event that is sent to %s, which has none yet", topics)
    elif start_from == "latest":
        log.info(
            "the app will read only new events in %s, and skip the %s records there",
            topics,
            f"{records:,}",
        )
    else:
        log.warning(
            "the app will read all %s records in %s, on top of the index. Any that the index has "
            "had already count twice, which matters under min_count and in folded profiles; "
            "--start-from latest skips them all",
            f"{records:,}",
            topics,
        )
