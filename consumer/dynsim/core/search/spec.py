"""What a search of the samples looks for, whichever query asked for it."""

from typing import Literal, NamedTuple

from dynsim.core.search.measures import Measure

DEFAULT_RECALL = 0.99
DEFAULT_MAX_PAIRS = 10_000_000

NO_LIMIT = 2**53

Method = Literal["auto", "lists", "bands"]

# Whose best `top_k` a pair must be among: the asked-for user's, either of its two users', or, when
# it is given once from each of them, that user's.
Ranking = Literal["one user", "either user", "each user"]


class Search(NamedTuple):
    """docs/queries.md explains the fields. `band_hashes` is `rows` there.

    The method is "auto" only for as long as the choice depends on the data.
    """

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
    method: Method

    @property
    def ranks_in_the_join(self) -> bool:
        """Whether a join gives out only each user's best k, so that nobody need rank them again."""
        return self.ranking == "each user" and self.method == "lists" and self.top_k is not None

    @property
    def most_kept(self) -> int:
        """Of one user's matches. One past `max_pairs` shows that the answer is truncated."""
        return min(self.top_k or NO_LIMIT, self.max_pairs + 1)
