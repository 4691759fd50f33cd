"""The `neighbors` query: it fetches the user's sample, and then takes that to every shard."""

import msgspec

from dynsim.core.queries.checking import user_or_items
from dynsim.core.queries.protocol import AboutUsers, Ask, Reply, Request, Run, Steps, fetch
from dynsim.core.queries.similarity_base import PairMerger, SearchQuery
from dynsim.core.table import Table, sample_items, sample_of_items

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
        query = _decode_query(self.search)
        return Reply(pairs=table.neighbors(query.search(), str(query.user or ""), self.sample))


class NeighborsQuery(SearchQuery, kw_only=True, tag="neighbors"):
    """The users most like one user, or most like a list of items."""

    RANKING = "one user"
    REQUESTS = (ReadSamples, FindNeighbors)

    user: str | int | float | None = None
    items: list[str | int | float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user, self.items = user_or_items(self.user, self.items)

    @property
    def format(self) -> int:
        return super().format if self.items is None else 2

    def steps(self, run: Run) -> Steps:
        asked = self
        if self.items is None:
            samples = yield from fetch(ReadSamples([user := str(self.user)]), run)
            sample = samples[user]
        else:
            asked = msgspec.structs.replace(self, items=[])  # the sample stands for them
            sample = sample_of_items(self.items, run.config)
        if sample:
            is_small = self.min_items > 1 and sample_items(sample) < self.min_items
            merger = PairMerger(self.search(), run)
            request = FindNeighbors(msgspec.json.encode(asked), sample)
            yield Ask(request, merger.merge, _FORMAT_FOR_A_SMALL_USER if is_small else 1)
            merger.finish()
        elif self.items is not None:
            yield from fetch(ReadSamples([]), run)  # for the count of users


_decode_query = msgspec.json.Decoder(NeighborsQuery).decode
