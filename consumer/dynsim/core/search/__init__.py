"""How similar users are found: what is looked for, by which method, and which pairs are kept."""

from dynsim.core.search.spec import (
    DEFAULT_MAX_PAIRS,
    DEFAULT_RECALL,
    NO_LIMIT,
    Method,
    Ranking,
    Search,
)

__all__ = ["DEFAULT_MAX_PAIRS", "DEFAULT_RECALL", "NO_LIMIT", "Method", "Ranking", "Search"]
