"""The `all-neighbors` query."""

from dynsim.core.queries.similarity_base import Count, JoinQuery
from dynsim.core.search.spec import NO_LIMIT


class AllNeighborsQuery(JoinQuery, kw_only=True, tag="all-neighbors"):
    """For each user, the rows that `neighbors` would give."""

    FORMAT = 2
    RANKING = "each user"

    max_pairs: Count = NO_LIMIT
