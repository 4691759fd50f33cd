"""The `pairs` query."""

from dynsim.core.queries.checking import make_query
from dynsim.core.queries.similarity_base import JoinQuery, Share
from dynsim.core.search.bands import Plan, plan_search


class PairsQuery(JoinQuery, kw_only=True, tag="pairs"):
    """All pairs at or above a threshold."""

    RANKING = "either user"

    threshold: Share


def plan_proactive(threshold: float | None) -> Plan | None:
    """The plan of the bands at this Jaccard threshold."""
    if threshold is None:
        return None
    return plan_search(make_query(PairsQuery, {"threshold": threshold}).search())
