"""Training and test rows for recommendations, and the scores of a top 20 on them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import data

K = 20
_HELD_OUT = 0.2


class Split(NamedTuple):
    train: sparse.csr_array
    test: sparse.csr_array

    @property
    def judged(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.test.indptr))

    def rows(self) -> data.Stream:
        users, items = (column.astype(np.int64) for column in self.train.nonzero())
        return data.Stream(users, items, np.ones(len(users), np.int8), *self.train.shape)

    def scores(self, tops: np.ndarray) -> tuple[float, float]:
        """Recall and NDCG, as LightGCN's authors count them. `tops` has a row for each judged user.

        An empty place holds -1.
        """
        users, width = self.judged, self.test.shape[1]
        wanted = np.diff(self.test.indptr)[users]
        held_out = np.repeat(users, wanted) * width + self.test.indices
        hits = np.isin(users[:, None] * width + tops, held_out) & (tops >= 0)
        gains = 1 / np.log2(np.arange(K) + 2)
        ideal = np.cumsum(gains)[np.minimum(wanted, K) - 1]
        return float((hits.sum(axis=1) / wanted).mean()), float((hits @ gains / ideal).mean())


def _without(whole: sparse.csr_array, part: sparse.csr_array) -> Split:
    rest = whole - part
    rest.eliminate_zeros()
    return Split(rest, part)


def random_split(matrix: sparse.csr_array, seed: int) -> Split:
    """It holds out a fifth of each user's items, rounded down."""
    users, items = matrix.nonzero()
    order = np.lexsort((np.random.default_rng(seed).random(len(users)), users))
    rank, sizes = np.arange(len(users)) - matrix.indptr[users], np.diff(matrix.indptr)
    out = order[rank < (_HELD_OUT * sizes[users]).astype(int)]
    ones = np.ones(len(out), matrix.dtype)
    return _without(matrix, sparse.csr_array((ones, (users[out], items[out])), matrix.shape))


def real_splits(folder: Path | None) -> Iterator[tuple[str, Split]]:
    """Gowalla has a published one."""
    for title, _, path in data.real_files(folder):
        if title in ("Last.fm", "MovieLens"):
            matrix = data.read_real(path).matrix()
            used = np.flatnonzero(np.diff(matrix.indptr)), np.unique(matrix.indices)
            yield title, random_split(matrix[used[0]][:, used[1]], seed=0)
        elif title == "Gowalla":
            for test_path in sorted(path.parent.glob("split-gowalla-test*"))[:1]:
                whole, test = data.read_real(path).matrix(), data.read_real(test_path).matrix()
                test.resize(whole.shape)
                yield title, _without(whole, test)
