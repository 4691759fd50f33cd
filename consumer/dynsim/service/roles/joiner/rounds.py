"""Joins one block of samples with any number of others, and holds only one of those at a time."""

from collections.abc import Callable, Sequence

from dynsim.core.native import Bytes
from dynsim.core.pairs import NO_PAIRS, Pairs
from dynsim.core.search.join import Join
from dynsim.core.search.spec import Search
from dynsim.core.search.top_k import keep_top_k

_ROUND_SHIFT = 40  # a join's own cursor fits below this bit


class JoinRounds:
    """A round reads its right block and joins it. The first may join the left with itself too.

    Other rounds of the same blocks can go on from any `cursor`.
    """

    def __init__(
        self,
        search: Search,
        left: Bytes,
        rights: Sequence[Callable[[], Bytes]],
        threads: int,
        *,
        within_left: bool,
        cursor: int = 0,
    ) -> None:
        self._search, self._left, self._rights = search, left, rights or [bytes]
        self._threads, self._within_left = threads, within_left
        self._join: Join | None = None
        self.cursor, self.finished = cursor, False

    @property
    def progress(self) -> float:
        rounds_done = (self.cursor >> _ROUND_SHIFT) + (self._join.progress if self._join else 0)
        return rounds_done / len(self._rights)

    def next_part(self, most_pairs: int) -> Pairs:
        number, position = divmod(self.cursor, 1 << _ROUND_SHIFT)
        if self._join is None:
            right, within = self._rights[number](), self._within_left and number == 0
            self._join = Join(self._search, self._left, right, self._threads, within_left=within)
            self._join.cursor = position
        pairs = self._join.next_part(most_pairs)
        position = self._join.cursor
        if self._join.finished:
            self._join, number, position = None, number + 1, 0
        self.cursor, self.finished = number << _ROUND_SHIFT | position, number == len(self._rights)
        return pairs

    @property
    def is_between_rounds(self) -> bool:
        return self._join is None


class RankedRounds:
    """Keeps each user's best k until the last round is over, and only then gives them out.

    Its `cursor` counts the rows that are out, so to go on from one it does the rounds again.
    """

    def __init__(self, search: Search, rounds: JoinRounds, cursor: int = 0) -> None:
        self._search, self._rounds = search, rounds
        self._best, self._of_this_round = NO_PAIRS, list[Pairs]()
        self.cursor, self.finished = cursor, False

    @property
    def progress(self) -> float:
        return self._rounds.progress

    def next_part(self, most_pairs: int) -> Pairs:
        if not self._rounds.finished:
            self._search_a_part(most_pairs)
            return NO_PAIRS
        part = self._best[self.cursor : self.cursor + most_pairs]
        self.cursor += len(part)
        self.finished = self.cursor == len(self._best)
        return part

    def _search_a_part(self, most_pairs: int) -> None:
        self._of_this_round.append(self._rounds.next_part(most_pairs))
        if self._rounds.is_between_rounds:
            found, self._of_this_round = Pairs.concatenate(self._of_this_round), []
            self._best = keep_top_k(Pairs.concatenate([self._best, found]), self._search)
