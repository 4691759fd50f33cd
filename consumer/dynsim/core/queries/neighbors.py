"""The `neighbors` query: it fetches the user's sample, and then takes that to every shard."""

import msgspec

from dynsim.core.ids import clean_id
from dynsim.core.queries.protocol import AboutUsers, Ask, Reply, Request, Run, Steps, fetch
from dynsim.core.queries.searching import PairMerger, SearchQuery
from dynsim.core.table import Table, sample_items
from dynsim.errors import InputError

DEFAULT_NEIGHBORS = 10
_FORMAT_FOR_A_SMALL_USER = 2  # before it, a shard held the asked-for user to min_items too


class ReadSamples(AboutUsers):
    ACTION = "sample"

    def serve(self, table: Table, room: int) -> Reply:
        return Reply(by_user={user: table.sample(user) for user in self.users})


class FindNeighbors(Request):
    ACTION = "neighbors"

    search: bytes  # the query, as JSON
    sample: bytes

    def serve(self, table: Table, room: int) -> Reply:
        query = msgspec.json.decode(self.search, type=NeighborsQuery)
        return Reply(pairs=table.neighbors(query.search(), str(query.user), self.sample))


class NeighborsQuery(SearchQuery, kw_only=True, tag="neighbors"):
    """The users most like one user."""

    RANKING = "one user"
    REQUESTS = (ReadSamples, FindNeighbors)

    user: str | int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user = clean_id(self.user, "user")
        if self.threshold is None:
            self.top_k = self.top_k or DEFAULT_NEIGHBORS
            if self.rows or self.bands or not self.verify:
                raise InputError("rows, bands and verify need a threshold")

    def steps(self, run: Run) -> Steps:
        user = str(self.user)
        samples = yield from fetch(ReadSamples([user]), run)
        if sample := samples[user]:
            is_small = sample_items(sample) < self.min_items
            merger = PairMerger(self.search(), run)
            request = FindNeighbors(msgspec.json.encode(self), sample)
            yield Ask(request, merger.merge, _FORMAT_FOR_A_SMALL_USER if is_small else 1)
            merger.finish()
