"""Many users' `neighbors`, with the same options, asked as one. Only a coordinator makes these."""

from typing import Self

import msgspec
import numpy as np

from dynsim.core.pairs import Pairs
from dynsim.core.queries.neighbors import NeighborsQuery, ReadSamples
from dynsim.core.queries.protocol import Ask, ReadyRows, Reply, Request, Run, Steps, fetch
from dynsim.core.queries.similarity_base import SearchQuery, pair_bytes
from dynsim.core.search.spec import NO_LIMIT
from dynsim.core.search.top_k import keep_top_k
from dynsim.core.table import Table

_SAMPLE_BYTES_PER_STEP = 400_000  # with one more sample, a request still fits a record
_PAIRS_PER_REPLY = 50_000


class FindNeighborsOfEach(Request):
    """The reply's `by_user` names those whom it had no room for."""

    ACTION = "neighbors-of-each"
    FORMAT = 2

    search: bytes  # the batch without its users, as JSON
    samples: dict[str, bytes]

    def serve(self, table: Table, room: int) -> Reply:
        search = _decode_batch(self.search).search()
        pairs, served = table.neighbors_of_each(search, self.samples, _PAIRS_PER_REPLY)
        return Reply(by_user=dict.fromkeys(list(self.samples)[served:], b""), pairs=pairs)


class NeighborsBatch(SearchQuery, kw_only=True, tag="neighbors-batch"):
    """Each user gets their rows best first, and one more than `max_pairs` if there are more."""

    FORMAT = FindNeighborsOfEach.FORMAT
    RANKING = "one user"
    REQUESTS = (ReadSamples, FindNeighborsOfEach)

    users: list[str] = []  # noqa: RUF012

    @classmethod
    def of_options(cls, query: NeighborsQuery) -> Self | None:
        """An empty batch with the query's options, or None if it must be asked alone."""
        search = query.search()
        if query.user is None or search.method != "lists" or search.measure.scores_strangers:
            return None
        return cls(**{name: getattr(query, name) for name in _OPTIONS})

    def steps(self, run: Run) -> Steps:
        samples = yield from fetch(ReadSamples(self.users), run)
        waiting = {user: samples[user] for user in self.users if samples[user]}
        options = msgspec.json.encode(msgspec.structs.replace(self, users=[]))
        while waiting:
            asked, replies = _first_few(waiting), list[Reply]()
            yield Ask(FindNeighborsOfEach(options, asked), replies.append)
            served = set(asked).difference(*(reply.by_user for reply in replies))
            run.emit(ReadyRows(self._best(replies, served), pair_bytes))
            waiting = {user: sample for user, sample in waiting.items() if user not in served}

    def _best(self, replies: list[Reply], served: set[str]) -> Pairs:
        found, search = Pairs.concatenate([r.pairs for r in replies if r.pairs]), self.search()
        is_served = np.fromiter(map(served.__contains__, found.names), np.bool_)
        ranking = search._replace(ranking="each user", top_k=search.most_kept, max_pairs=NO_LIMIT)
        return keep_top_k(found[is_served[found.index_a]], ranking)


def _first_few(samples: dict[str, bytes]) -> dict[str, bytes]:
    taken, size = {}, 0
    for user, sample in samples.items():
        taken[user] = sample
        if (size := size + len(user.encode()) + len(sample)) > _SAMPLE_BYTES_PER_STEP:
            break
    return taken


_OPTIONS = [name for name in SearchQuery.__struct_fields__ if name != "id"]
_decode_batch = msgspec.json.Decoder(NeighborsBatch).decode
