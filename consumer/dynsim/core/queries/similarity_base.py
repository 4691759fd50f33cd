"""The fields that queries about similarity share, and how they gather pairs."""

import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, ClassVar

from msgspec import Meta

from dynsim.core.native import lib
from dynsim.core.pairs import NO_PAIRS, Pair, Pairs
from dynsim.core.queries.protocol import (
    JoinSamples,
    Outcome,
    Query,
    ReadyRows,
    Reply,
    Result,
    Run,
    Steps,
)
from dynsim.core.search import DEFAULT_MAX_PAIRS, DEFAULT_RECALL, NO_LIMIT, Method, Ranking, Search
from dynsim.core.search.measures import FORMULAS, Measure, plain_name
from dynsim.core.search.top_k import Selection
from dynsim.errors import InputError

DEFAULT_NEIGHBORS = 10
_JOINS_AT_ONCE = 4  # each takes a snapshot

Share = Annotated[float, Meta(gt=0, le=1)]
Count = Annotated[int, Meta(ge=1, le=NO_LIMIT)]
ItemCount = Annotated[int, Meta(ge=0, le=NO_LIMIT)]


class MeasuredQuery(Query[Result], kw_only=True):
    measure: str | list[float] = "jaccard"
    root: float = 1.0
    universe_size: Count | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.measure, str):
            self.measure = plain_name(self.measure)
        self.resolved_measure()

    @property
    def format(self) -> int:
        return 2 if isinstance(self.measure, str) and self.measure in FORMULAS else self.FORMAT

    def resolved_measure(self) -> Measure:
        measure = self.measure if isinstance(self.measure, str) else tuple(self.measure)
        return Measure.of(measure, self.root, self.universe_size)


class SearchQuery(MeasuredQuery[Pairs], kw_only=True):
    ROW = Pair
    RANKING: ClassVar[Ranking]

    threshold: Share | None = None
    top_k: Count | None = None
    recall: Share = DEFAULT_RECALL
    min_items: ItemCount = 1
    max_pairs: Count = DEFAULT_MAX_PAIRS
    rows: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BAND_HASHES)] | None = None
    bands: Annotated[int, Meta(ge=1, le=lib.DS_MAX_BANDS)] | None = None
    verify: bool = True
    method: Method = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._tunes_bands and self.method == "lists":
            raise InputError("rows, bands and verify are for the bands, and the method is lists")
        if self._tunes_bands and self.threshold is None:
            raise InputError("rows, bands and verify need a threshold")
        if self.threshold is None:
            self.top_k = self.top_k or DEFAULT_NEIGHBORS

    @property
    def format(self) -> int:
        return super().format if self.method == "auto" else 2

    @property
    def _tunes_bands(self) -> bool:
        return bool(self.rows or self.bands or not self.verify)

    def _method(self) -> Method:
        if self._tunes_bands:
            return "bands"
        return "lists" if self.method == "auto" and self.RANKING != "either user" else self.method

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
            method=self._method(),
        )

    def result(self, parts: Iterable[Sequence[Pair]], outcome: Outcome) -> Pairs:
        columns = [part if isinstance(part, Pairs) else Pairs.from_rows(part) for part in parts]
        found = Pairs.concatenate(columns)
        found = found.by_user() if self.RANKING == "each user" else found.best_first()
        return Pairs(
            found.names,
            *found.columns,
            truncated=outcome.truncated,
            users=outcome.users,
            unknown_users=outcome.unknown_users,
            directed=self.RANKING != "either user",
        )


def pair_bytes(pairs: Pairs) -> int:
    """In small groups of similar users, the names weigh more than the pairs."""
    names = sys.getsizeof(pairs.names) + sum(map(str.__sizeof__, pairs.names))
    return names + sum(int(column.nbytes) for column in pairs.columns)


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
        if pairs is not NO_PAIRS:
            self._run.emit(ReadyRows(pairs, pair_bytes))
        self._run.outcome.truncated = self._selection.truncated
        self._run.bytes_unranked = self._selection.bytes_held


class JoinQuery(SearchQuery, kw_only=True):
    """A search among all users."""

    @property
    def share(self) -> float:
        return 1 / _JOINS_AT_ONCE

    def steps(self, run: Run) -> Steps:
        search = self.search()
        merger = PairMerger(search, run)
        yield JoinSamples(search, merger.merge)
        merger.finish()
