"""The fields that queries about similarity share, and how they gather pairs."""

import dataclasses
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, ClassVar

from msgspec import Meta

from dynsim.core.measures import Measure
from dynsim.core.native import lib
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.queries.protocol import Outcome, Query, Reply, Result, Run
from dynsim.core.search import DEFAULT_MAX_PAIRS, DEFAULT_RECALL, Ranking, Search
from dynsim.core.selection import Selection

Share = Annotated[float, Meta(gt=0, le=1)]
Count = Annotated[int, Meta(ge=1, le=2**53)]


class MeasuredQuery(Query[Result], kw_only=True):
    measure: str | list[float] = "jaccard"
    root: float = 1.0
    universe_size: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.resolved_measure()

    def resolved_measure(self) -> Measure:
        return Measure.of(self.measure, self.root, self.universe_size)


class SearchQuery(MeasuredQuery[Pairs], kw_only=True):
    ROW = Pair
    RANKING: ClassVar[Ranking]

    threshold: Share | None = None
    top_k: Count | None = None
    recall: Share = DEFAULT_RECALL
    min_items: Annotated[int, Meta(ge=0, le=2**53)] = 1
    max_pairs: Count = DEFAULT_MAX_PAIRS
    rows: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BAND_HASHES)] | None = None
    bands: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BANDS)] | None = None
    verify: bool = True

    def search(self) -> Search:
        return Search(
            measure=self.resolved_measure(),
            ranking=self.RANKING,
            threshold=self.threshold,
            top_k=self.top_k,
            recall=self.recall,
            min_items=self.min_items,
            max_pairs=self.max_pairs,
            band_hashes=self.rows,
            bands=self.bands,
            verify=self.verify,
        )

    def result(self, parts: Iterable[Sequence[Pair]], outcome: Outcome) -> Pairs:
        columns = [part if isinstance(part, Pairs) else Pairs.from_rows(part) for part in parts]
        return dataclasses.replace(
            Pairs.concatenate(columns).best_first(),
            truncated=outcome.truncated,
            users=outcome.users,
            unknown_users=outcome.unknown_users,
        )


class PairRows:
    def __init__(self, pairs: Pairs) -> None:
        self._pairs, self._taken = pairs, 0

    def __len__(self) -> int:
        return len(self._pairs) - self._taken

    def take(self, limit: int) -> Pairs:
        start = self._taken
        self.skip(min(limit, len(self)))
        return self._pairs[start : self._taken]

    def skip(self, count: int) -> None:
        self._taken += count

    def bytes_held(self) -> int:
        """In small groups of similar users, the names weigh more than the pairs."""
        pairs = self._pairs
        columns = (pairs.index_a, pairs.index_b, pairs.similarity, pairs.exact)
        names = sys.getsizeof(pairs.names) + sum(map(sys.getsizeof, pairs.names))
        return names + sum(int(column.nbytes) for column in columns)


class PairMerger:
    """Emits the pairs of each reply as soon as they are sure to be in the answer."""

    def __init__(self, search: Search, run: Run) -> None:
        self._selection, self._run = Selection(search), run

    def merge(self, reply: Reply) -> None:
        if reply.pairs:
            self._emit(self._selection.add(reply.pairs))

    def finish(self) -> None:
        self._emit(self._selection.finish())

    def _emit(self, pairs: Pairs) -> None:
        self._run.emit(PairRows(pairs))
        self._run.outcome.truncated = self._selection.truncated
