"""The shards that an owner is restoring, a little at a time, while its others run."""

import contextlib
import logging
from collections.abc import Callable, Generator

from dynsim.kafka.errors import Interrupted
from dynsim.kafka.records import Partition
from dynsim.service.roles.owner.local_copy import LocalCopy
from dynsim.service.roles.owner.restore import Loaded, Restorer
from dynsim.service.runtime.loop import Loop
from dynsim.service.state.changelog import Loader

log = logging.getLogger(__name__)

_SECONDS_FOR_A_GUESS = 10

Job = Generator[None, None, None]


class ArrivingShards:
    """`on_restored` is given each shard's partition of the updates topic, and its state."""

    def __init__(
        self, loop: Loop, copy: LocalCopy, on_restored: Callable[[Partition, Loader], None]
    ) -> None:
        self._loop, self._context, self._on_restored = loop, loop.context, on_restored
        self._clock, self._restorer = loop.context.clock, Restorer(loop, copy)
        self._jobs: dict[tuple[int, str], Job] = {}  # by shard and stage, in running order
        self._loaded: dict[int, Loaded] = {}
        self._guessed: set[int] = set()  # those that are not ours yet
        self._guessed_at, self._guessed_in_round = 0.0, 0
        self.restored_at = 0.0  # the latest shard

    @property
    def busy(self) -> bool:
        return bool(self._jobs or self._loaded)

    def add(self, partition: Partition) -> None:
        shard = partition.number
        self._loop.loading.add(partition)
        self._context.metrics.restore_progress.labels(str(shard)).set(0)
        if shard not in self._guessed:
            self._jobs[shard, "load"] = self._load(shard)
        self._guessed.discard(shard)
        self._jobs[shard, "complete"] = self._complete(partition, self._clock.monotonic())

    def remove(self, partition: Partition) -> None:
        self._loop.loading.discard(partition)
        self._cancel(partition.number)

    def work_for(self, seconds: float) -> None:
        """For a worker that has been given its shards. It does at least one piece of work."""
        self._drop_guesses()
        until = self._clock.monotonic() + seconds
        while self._work_a_little() and self._clock.monotonic() < until:
            continue

    def work_ahead(self) -> None:
        """For a worker that has none.

        A rebalance takes shards from their owners, and only a second later gives them to a new
        worker. That one spends the second on those that belong to nobody.
        """
        membership = self._loop.membership
        if self._guessed_in_round != (rounds := membership.rounds):
            if membership.leases():  # they came just now, and the next turn adopts them
                return
            self._drop_guesses()
            self._guessed_in_round, self._guessed_at = rounds, self._clock.monotonic()
            self._guessed = set(likely := self._unowned_shards())
            self._jobs = {(shard, "load"): self._load(shard) for shard in likely}
        while self._guessed_in_round == membership.rounds and self._work_a_little():
            continue
        if self._clock.monotonic() - self._guessed_at > _SECONDS_FOR_A_GUESS:
            self._drop_guesses()

    def close(self) -> None:
        for shard in {shard for shard, _ in self._jobs}:
            self._context.metrics.forget_shard(shard)
            with contextlib.suppress(Interrupted):
                self._cancel(shard)
        self._restorer.close()

    def _unowned_shards(self) -> list[int]:
        """No more than one worker's share. While a round is under way, none can be told."""
        members = self._context.admin.members(self._context.settings.app.topics.group("owner"))
        owned = {partition.number for each in members for partition in each.partitions}
        shards = range(self._context.manifest.shards)
        return sorted(set(shards) - owned)[: len(shards) // len(members) + 1] if owned else []

    def _drop_guesses(self) -> None:
        while self._guessed:
            self._cancel(self._guessed.pop())

    def _cancel(self, shard: int) -> None:
        self._loaded.pop(shard, None)
        for stage in ("complete", "load"):
            if job := self._jobs.pop((shard, stage), None):
                job.close()

    def _work_a_little(self) -> bool:
        for key, job in self._jobs.items():
            try:
                next(job)
            except StopIteration:
                del self._jobs[key]
            return True
        return False

    def _load(self, shard: int) -> Job:
        self._loaded[shard] = yield from self._restorer.load(shard)

    def _complete(self, partition: Partition, given_at: float) -> Job:
        shard = partition.number
        restored = yield from self._restorer.complete(shard, self._loaded.pop(shard))
        self._on_restored(partition, restored)
        self._loop.loading.discard(partition)
        seconds = self._clock.monotonic() - max(given_at, self.restored_at)
        self.restored_at = self._clock.monotonic()
        log.info(
            "shard %d: restored %d users in %.2f s", shard, restored.header.stored_users, seconds
        )
