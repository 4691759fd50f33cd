"""What a search of the samples looks for, whichever query asked for it."""

from typing import Literal, NamedTuple

from dynsim.core.measures import Measure

DEFAULT_RECALL = 0.99
DEFAULT_MAX_PAIRS = 10_000_000

# Whose best `top_k` a pair must be among: the asked-for user's, or either of its two users'.
Ranking = Literal["one user", "either user"]


class Search(NamedTuple):
    """docs/queries.md explains the fields. `band_hashes` is `rows` there."""

    measure: Measure
    ranking: Ranking
    threshold: float | None
    top_k: int | None
    recall: float
    min_items: int
    max_pairs: int
    band_hashes: int | None
    bands: int | None
    verify: bool
