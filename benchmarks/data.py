"""Streams to measure on, and their exact answers."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from benchmarks.measure import Pair
from dynsim import Pairs, SimilarityIndex
from dynsim.formats.files import EventFile, FileOptions
from dynsim.formats.mapping import FieldMapping

BATCH = 1 << 20

# By the start of a file's name: its title, and the threshold that it is measured at.
REAL = {
    "lastfm-user": ("Last.fm", 0.25),
    "movielens-rat": ("MovieLens", 0.25),
    "gowalla": ("Gowalla", 0.25),
    "facebook": ("Facebook", 0.5),
    "as733": ("AS-733", 0.5),
}


class Stream(NamedTuple):
    """A legal stream. Users and items are numbered from 0."""

    users: np.ndarray
    items: np.ndarray
    ops: np.ndarray
    user_count: int
    universe: int

    def matrix(self) -> sparse.csr_array:
        """The final profiles."""
        entries = (
            self.ops.astype(np.int32),
            (self.users.astype(np.int32), self.items.astype(np.int32)),
        )
        matrix = sparse.csr_array(entries, (self.user_count, self.universe))
        matrix.eliminate_zeros()
        return matrix

    def batches(self, size: int = BATCH) -> Iterator[Self]:
        for start in range(0, len(self.users), size):
            yield type(self)(*(column[start : start + size] for column in self[:3]), *self[3:])

    def index(self, batch: int = BATCH, **options: object) -> SimilarityIndex:
        index = SimilarityIndex(**{"threads": 1} | options)
        for part in self.batches(batch):
            index.update(*part[:3])
        merge_logs(index)
        return index


def merge_logs(index: SimilarityIndex) -> None:
    """A read of every user finishes the work of the updates before it, so it is timed with them."""
    index.usage()


def synthetic(
    users: int, universe: int, *, removals: float = 0.1, twin_every: int = 100, seed: int = 0
) -> Stream:
    """The paper's generator, with all users' events interleaved.

    Profiles are 1% to 5% full. After every `twin_every` of them comes a copy of the last, changed
    to a similarity from 0.35 to 0.95. A share of the adds is removed again at once.
    """
    rng, profiles = np.random.default_rng(seed), []
    for user in range(users):
        if user % (twin_every + 1) < twin_every:
            profiles.append(
                rng.choice(universe, int(universe * rng.uniform(0.01, 0.05)), replace=False)
            )
            continue
        original, similarity = profiles[-1], rng.uniform(0.35, 0.95)
        kept = round(len(original) * 2 * similarity / (1 + similarity))
        fresh = rng.choice(
            np.setdiff1d(np.arange(universe), original), len(original) - kept, replace=False
        )
        profiles.append(np.concatenate([original[:kept], fresh]))
    owners = np.repeat(np.arange(users), [len(profile) for profile in profiles])
    order = rng.permutation(len(owners))
    order = np.repeat(order, 1 + (rng.random(len(order)) < removals))
    ops = np.where(np.diff(order, prepend=-1) == 0, -1, 1).astype(np.int8)
    return Stream(owners[order], np.concatenate(profiles)[order], ops, users, universe)


def small_users(users: int, seed: int = 0) -> Stream:
    """Users of 25 to 75 items out of ten million, interleaved. One in a hundred has a twin."""
    rng = np.random.default_rng(seed)
    items, held = rng.integers(0, 10**7, (users, 75)), rng.integers(25, 76, users)
    items[1::100, :20], held[::100], held[1::100] = items[::100, :20], 25, 25
    columns, owners = np.nonzero(np.arange(75)[:, None] < held)
    order = rng.permutation(len(owners))
    return Stream(
        owners[order], items[owners, columns][order], np.ones(len(order), np.int8), users, 10**7
    )


def even(users: int, seed: int = 0) -> Stream:
    """Users of 30 items out of ten million, one after another. One in a hundred has a twin."""
    items = np.random.default_rng(seed).integers(0, 10**7, (users, 30))
    items[1::100, :25] = items[::100, :25]
    owners = np.repeat(np.arange(users), 30)
    return Stream(owners, items.ravel(), np.ones(len(owners), np.int8), users, 10**7)


def _drawn(rng: np.random.Generator, sizes: np.ndarray, weights: np.ndarray) -> Stream:
    users, universe, reach = len(sizes), len(weights), np.cumsum(weights)
    items = np.searchsorted(reach, rng.random(sizes.sum()) * reach[-1])
    drawn = np.sort(np.repeat(np.arange(users), sizes) * universe + items)
    held = rng.permutation(drawn[np.diff(drawn, prepend=-1) > 0])
    return Stream(held // universe, held % universe, np.ones(len(held), np.int8), users, universe)


def skewed(users: int, seed: int = 0) -> Stream:
    """Like a real catalogue. Sizes are log-normal; item i of a million has weight 1/(i + 10)."""
    rng, universe = np.random.default_rng(seed), 10**6
    sizes = np.clip(rng.lognormal(3.4, 1, users), 5, 3000).astype(np.int64)
    return _drawn(rng, sizes, 1 / (np.arange(universe) + 10))


def sparse_shop(users: int, seed: int = 0) -> Stream:
    """Half of the users hold one or two items, and a few hold thousands."""
    rng, universe = np.random.default_rng(seed), 300_000
    sizes = np.minimum(rng.pareto(0.9, users) + 1, 5000).astype(np.int64)
    return _drawn(rng, sizes, (np.arange(universe) + 30) ** -0.8)


def real_files(folder: Path | None) -> Iterator[tuple[str, float, Path]]:
    for start, (title, threshold) in REAL.items():
        for path in sorted(folder.glob(f"{start}*"))[:1] if folder else ():
            yield title, threshold, path


def read_real(path: Path) -> Stream:
    """The ids must be integers, and are kept as they are."""
    with path.open("rb") as file:
        events = EventFile(file, FieldMapping(), FileOptions(), None, lambda _: None).events()
        users, items, ops = np.array([(int(u), int(i), op) for u, i, op, _ in events]).T.copy()
    return Stream(users, items, ops.astype(np.int8), int(users.max()) + 1, int(items.max()) + 1)


def exact_pairs(matrix: sparse.csr_array, threshold: float, blocks: int = 8) -> dict[Pair, float]:
    """SciPy's sparse product. In blocks, it can leave out most of the lower triangle."""
    sizes, found = np.diff(matrix.indptr), {}
    step = matrix.shape[0] // blocks + 1
    for start in range(0, matrix.shape[0], step):
        product = matrix[start : start + step] @ matrix[start:].T
        least = np.repeat(
            np.floor(threshold * sizes[start : start + step]).astype(np.int32),
            np.diff(product.indptr),
        )
        at = np.flatnonzero(product.data >= least)
        a, b = np.searchsorted(product.indptr, at, "right") - 1 + start, product.indices[at] + start
        similarity = product.data[at] / (sizes[a] + sizes[b] - product.data[at])
        kept = (a < b) & (similarity >= threshold)
        found |= zip(
            zip(a[kept].tolist(), b[kept].tolist(), strict=True),
            similarity[kept].tolist(),
            strict=True,
        )
    return found


def similarities(matrix: sparse.csr_array, pairs: np.ndarray) -> np.ndarray:
    shared = (matrix[pairs[:, 0]] * matrix[pairs[:, 1]]).sum(axis=1)
    return shared / (np.diff(matrix.indptr)[pairs].sum(axis=1) - shared)


def numbered(pairs: Pairs) -> list[Pair]:
    return [tuple(sorted((int(a), int(b)))) for a, b, _, _ in pairs]


def quality(found: set[Pair], exact: dict[Pair, float]) -> dict[str, float]:
    right = len(found & exact.keys())
    return {
        "Precision": right / max(len(found), 1),
        "Recall": right / len(exact),
        "F1": 2 * right / (len(found) + len(exact)),
    }
