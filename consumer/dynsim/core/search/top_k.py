"""Applies `top_k` and `max_pairs` to pairs that arrive in parts."""

import numpy as np

from dynsim.core.native import Array
from dynsim.core.pairs import NO_PAIRS, Pairs, order_within_groups
from dynsim.core.search.spec import NO_LIMIT, Search

_LEAST_PAIRS_TO_MERGE = 200_000
_BYTES_PER_PAIR, _BYTES_PER_NAME = 17, 64


def _among_first(users: Array, count: int) -> Array:
    """Marks the first `count` rows of each user. A user's rows must lie together."""
    marks = np.ones(len(users), np.bool_)
    marks[count:] = users[count:] != users[:-count]
    return marks


def best_of_each_user(pairs: Pairs, top_k: int) -> Pairs:
    """Keeps, once, a pair that is among the best k of either user. Ties go to the lesser id."""
    _, distinct = np.unique(pairs.index_a.astype(np.uint64) << 32 | pairs.index_b, True)
    pairs = pairs[distinct]
    # In this order each user's partners ascend, and a stable sort keeps them so among ties.
    user = np.concatenate([pairs.index_b, pairs.index_a])
    order = order_within_groups(user, np.tile(pairs.similarity, 2))
    kept = np.zeros(len(order), np.bool_)
    kept[order[_among_first(user[order], top_k)]] = True
    return pairs[kept[: len(pairs)] | kept[len(pairs) :]]


def keep_top_k(pairs: Pairs, search: Search) -> Pairs:
    """Drops what cannot be in the answer. It is safe on any part of the pairs, and to repeat."""
    if search.ranking == "one user":
        kept = pairs if len(pairs) <= search.most_kept else pairs.best_first()[: search.most_kept]
    elif search.top_k is None:
        return pairs
    elif search.ranking == "each user":
        kept = pairs.by_user()
        if not (best := _among_first(kept.index_a, search.top_k)).all():
            kept = kept[best]
        kept = kept[: search.max_pairs + 1]
    else:
        kept = best_of_each_user(pairs, search.top_k)
        # A later, better pair can push two of these out. So twice as many still fill the answer.
        if len(kept) > (enough := 2 * (search.max_pairs + 1)):
            kept = kept.best_first()[:enough]
    return kept if len(kept) == len(pairs) else kept.without_unused_names()


def rough_bytes(pairs: Pairs) -> int:
    return _BYTES_PER_PAIR * len(pairs) + _BYTES_PER_NAME * len(pairs.names)


class Selection:
    """Passes on each part's pairs as soon as they are sure to be in the answer."""

    def __init__(self, search: Search) -> None:
        self._search = search
        # A limit must cut the same rows however the parts arrive, so then they are held.
        is_final = search.ranks_in_the_join and search.max_pairs == NO_LIMIT
        self._ranked = (search.top_k is not None or search.ranking == "one user") and not is_final
        self._room = search.max_pairs
        self._held: list[Pairs] = []
        self._merge_at = _LEAST_PAIRS_TO_MERGE
        self.truncated = False

    @property
    def bytes_held(self) -> int:
        return sum(map(rough_bytes, self._held))

    def add(self, part: Pairs) -> Pairs:
        if not self._ranked:
            return self._pass_on(part)
        self._held.append(part)
        if len(self._held) > 1 and sum(map(len, self._held)) > self._merge_at:
            self._held = [keep_top_k(Pairs.concatenate(self._held), self._search)]
            self._merge_at = max(self._merge_at, 2 * len(self._held[0]))
        return NO_PAIRS

    def finish(self) -> Pairs:
        held, self._held = Pairs.concatenate(self._held), []
        kept = keep_top_k(held, self._search)
        return self._pass_on(kept if self._search.ranking == "each user" else kept.best_first())

    def _pass_on(self, pairs: Pairs) -> Pairs:
        if len(pairs) > self._room:
            self.truncated, pairs = True, pairs[: self._room]
        self._room -= len(pairs)
        return pairs
