"""Applies `top_k` and `max_pairs` to pairs that arrive in parts."""

import numpy as np

from dynsim.core.pairs import Pairs
from dynsim.core.search import Search

_LEAST_PAIRS_TO_MERGE = 200_000


def best_of_each_user(pairs: Pairs, top_k: int) -> Pairs:
    """Keeps a pair that is among the best k of either of its users. Ties go to the lesser id."""
    user = np.concatenate([pairs.index_a, pairs.index_b])
    partner = np.concatenate([pairs.index_b, pairs.index_a])
    order = np.lexsort((partner, -np.tile(pairs.similarity, 2), user))
    counts = np.bincount(user, minlength=1)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    kept = np.zeros(len(order), np.bool_)
    kept[order[rank < top_k]] = True
    return pairs[kept[: len(pairs)] | kept[len(pairs) :]]


def most_kept(search: Search) -> int:
    """One pair past `max_pairs` shows that the answer is truncated."""
    return min(search.top_k or search.max_pairs + 1, search.max_pairs + 1)


def keep_top_k(pairs: Pairs, search: Search) -> Pairs:
    """Drops what cannot be in the answer. It is safe on any part of the pairs, and to repeat."""
    if search.ranking == "one user":
        most = most_kept(search)
        return pairs if len(pairs) <= most else pairs.best_first()[:most].without_unused_names()
    if search.top_k is None:
        return pairs
    kept = best_of_each_user(pairs, search.top_k)
    # A later, better pair can push two of these out. So twice as many still fill the answer.
    if len(kept) > (enough := 2 * (search.max_pairs + 1)):
        kept = kept.best_first()[:enough]
    return kept.without_unused_names()


class Selection:
    """Passes on each part's pairs as soon as they are sure to be in the answer."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._ranked = search.top_k is not None or search.ranking == "one user"
        self._room = search.max_pairs
        self._held: list[Pairs] = []
        self._merge_at = _LEAST_PAIRS_TO_MERGE
        self.truncated = False

    def add(self, part: Pairs) -> Pairs:
        if not self._ranked:
            return self._pass_on(part)
        self._held.append(part)
        if sum(map(len, self._held)) > self._merge_at:
            self._held = [keep_top_k(Pairs.concatenate(self._held), self._search)]
            self._merge_at = max(self._merge_at, 2 * len(self._held[0]))
        return Pairs()

    def finish(self) -> Pairs:
        held, self._held = Pairs.concatenate(self._held), []
        return self._pass_on(keep_top_k(held, self._search).best_first())

    def _pass_on(self, pairs: Pairs) -> Pairs:
        self.truncated |= len(pairs) > self._room
        pairs = pairs[: self._room]
        self._room -= len(pairs)
        return pairs
