"""The `pairs` query."""

from dynsim.core.planning import Plan, plan_search
from dynsim.core.queries.checking import make_query
from dynsim.core.queries.protocol import JoinSamples, Run, Steps
from dynsim.core.queries.searching import PairMerger, SearchQuery, Share

_AT_ONCE = 4  # each takes a snapshot


class PairsQuery(SearchQuery, kw_only=True, tag="pairs"):
    """All pairs at or above a threshold."""

    RANKING = "either user"

    threshold: Share

    @property
    def share(self) -> float:
        return 1 / _AT_ONCE

    def steps(self, run: Run) -> Steps:
        search = self.search()
        merger = PairMerger(search, run)
        yield JoinSamples(search, merger.merge)
        merger.finish()


def plan_proactive(threshold: float | None) -> Plan | None:
    """The plan of a default query at this Jaccard threshold."""
    if threshold is None:
        return None
    return plan_search(make_query(PairsQuery, {"threshold": threshold}).search())
