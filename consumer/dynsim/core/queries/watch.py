"""The `watch` and `unwatch` queries, which start and stop an app's live lists."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict

from dynsim.core.queries.all_neighbors import AllNeighborsQuery
from dynsim.core.queries.protocol import KeepLists, Outcome, RowlessQuery, Run, Steps
from dynsim.core.queries.similarity_base import ItemCount, MeasuredQuery, Share
from dynsim.core.search.spec import Search
from dynsim.errors import InputError

MAX_LIST_LENGTH = 1000


class ListsQuery(RowlessQuery, kw_only=True):
    """Each of these undoes the one before, so they run one at a time."""

    FORMAT = 2

    @property
    def share(self) -> float:
        return 1

    @property
    def lane(self) -> type:
        return ListsQuery

    def search(self) -> Search | None:
        return None

    def steps(self, run: Run) -> Steps:
        yield KeepLists(self.search())


class UnwatchQuery(ListsQuery, kw_only=True, tag="unwatch"):
    """Stops the live lists, and empties their topic."""


class WatchQuery(ListsQuery, MeasuredQuery[Outcome], kw_only=True, tag="watch"):
    """Keeps the answer of `all-neighbors` current."""

    top_k: Annotated[int, Meta(ge=1, le=MAX_LIST_LENGTH)] | None = None
    threshold: Share | None = None
    min_items: ItemCount = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.resolved_measure().scores_strangers:
            raise InputError(
                "this measure scores users who share no item, so any event could change every "
                "list; watch by another one, such as jaccard or cosine"
            )

    def search(self) -> Search:
        return AllNeighborsQuery(**asdict(self)).search()
