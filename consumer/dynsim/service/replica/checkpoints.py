"""Loads shards' checkpoints into one table, while the owners go on writing."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from dynsim.core.table import Table
from dynsim.service.state.changelog import Loader
from dynsim.service.state.changelog_reader import FULL_READS, ChangelogReader

# Compaction can take a record from under the first pass, but only for a later one, which the
# second pass then finds.
_PASSES = 2


class Checkpoints:
    """`positions` says, for each shard that is loaded, where its updates go on."""

    def __init__(self, new_table: Callable[[], Table]) -> None:
        self._new_table, self._miscounts = new_table, Counter[int]()
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Nothing says which of a table's users came from a shard, so all must go."""
        self.table = self._new_table()
        self.positions: list[int] = []
        self._loader = Loader(self.table)
        self._offset = 0  # in the changelog of the shard that is being loaded

    def load(
        self, changelog: ChangelogReader, shards: Sequence[int], check: Callable[[], None]
    ) -> Iterator[None]:
        """It yields often. However a call ends, the next goes on from there."""
        while len(self.positions) < len(shards):
            shard = shards[len(self.positions)]
            for _ in range(_PASSES):
                for part in changelog.read_on(shard, self._offset, check):
                    self._loader.load(part.entries)
                    self._offset = part.offset
                    yield
            if self._loader.finish():
                self.positions.append(self._loader.header.position)
                self._loader, self._offset = Loader(self.table), 0
            else:
                self._start_afresh()
                self._miscounts[shard] += 1
                if self._miscounts[shard] >= FULL_READS:
                    raise changelog.lacks_users(shard)
        self.table.unmark_stored()
