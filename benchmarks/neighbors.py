"""Everyone's ten nearest, beside similaripy and sparse_dot_topn. They start from a matrix."""

from functools import partial
from pathlib import Path

import numpy as np
import similaripy
from scipy import sparse
from sparse_dot_topn import sp_matmul_topn

from benchmarks import data, threads
from benchmarks.measure import Results, race, timed
from dynsim import Pairs, SimilarityIndex

K = 10
SKEWED = "Skewed, 100,000 users"
EVEN, SPARSE = "Even, 100,000 users", "Sparse, 70,000 users"
MARGINS = {title: 3 for title, _ in data.REAL.values()} | {SKEWED: 2, SPARSE: 3, EVEN: 1}
_LOOKED_AT_CLOSELY = ("Gowalla", "Facebook", "MovieLens", SKEWED)
_USERS_JUDGED = 500


def _as_peers_like_it(matrix: sparse.csr_array) -> sparse.csr_matrix:
    """With no empty row or column, and with the popular items together."""
    holders = np.bincount(matrix.indices)
    items = np.argsort(-holders)[: np.count_nonzero(holders)]
    compact = sparse.csr_matrix(matrix[np.diff(matrix.indptr) > 0][:, items], dtype=np.float32)
    compact.sort_indices()
    return compact


def _race(results: Results, title: str, events: data.Stream, index: SimilarityIndex) -> None:
    """A peer finds each user as their own nearest, so it is asked for one more."""
    matrix = _as_peers_like_it(events.matrix())
    scaled = sparse.diags(1 / np.sqrt(np.diff(matrix.indptr), dtype=np.float32)) @ matrix
    options = {"k": K + 1, "num_threads": 1, "verbose": False, "format_output": "coo"}
    peers = {
        "similaripy": partial(similaripy.jaccard, matrix, matrix.T.tocsr(), **options),
        "sparse_dot_topn": partial(sp_matmul_topn, scaled, scaled.T.tocsr(), K + 1),
    }
    ours = {
        "dynsim": partial(index.all_neighbors, K),
        "dynsim, from events": lambda: events.index().all_neighbors(K),
    }
    seconds = race(ours | peers, 1 if title == SKEWED else 5)
    gain = min(seconds[name] for name in peers) / seconds["dynsim"]
    results.row("neighbors", {"Data": title, **seconds, "Times the faster peer": gain})
    if title in MARGINS:
        what = f"Everyone's ten nearest, {title}: speed over the faster peer's"
        results.target(what, gain, least=MARGINS[title])


def _judge(results: Results, title: str, events: data.Stream, found: Pairs) -> None:
    """A neighbour is right if it is truly as similar as the true tenth."""
    matrix, names = events.matrix(), np.array(found.names, int)
    sizes, by_item, a = np.diff(matrix.indptr), matrix.T.tocsr(), names[found.index_a]
    users = np.unique(a)
    right, wanted, kept, best, errors = 0, 0, 0.0, 0.0, []
    for user in np.random.default_rng(0).choice(users, min(len(users), _USERS_JUDGED), False):
        shared = (matrix[[user]] @ by_item).toarray()[0]
        true = shared / (sizes + sizes[user] - shared)
        true[user] = 0
        top, rows = np.sort(true[true > 0])[-K:], found[a == user]
        ours = true[names[rows.index_b]]
        right, wanted = right + (ours >= top[0]).sum(), wanted + len(top)
        kept, best = kept + ours.sum(), best + top.sum()
        errors += list(abs(rows.similarity - ours))
    row = {
        "Data": title,
        "Rows from samples, %": 100 * (1 - found.exact.mean()),
        "Right, %": 100 * right / wanted,
        "True similarity kept, %": 100 * kept / best,
        "Largest error": float(max(errors)),
    }
    results.row("top tens", row)


def _lists(results: Results, title: str, index: SimilarityIndex) -> None:
    before, keys = index.usage().bytes, index._table.survey().keys
    users = index.users(200)
    building, _ = timed(partial(index.neighbors, users[0]))
    asking, _ = timed(lambda: [index.neighbors(user) for user in users])
    size = (index.usage().bytes - before) / keys
    row = {
        "Data": title,
        "Bytes for each sampled item": size,
        "Seconds to build": building,
        "Microseconds for one user's ten": 1e6 * asking / len(users),
    }
    results.row("lists", row)
    if title in _LOOKED_AT_CLOSELY:
        results.target(f"The lists, {title}: bytes for each sampled item", size, most=6)


def _a_million(results: Results) -> None:
    title, index = "Skewed, 1,000,000 users", data.skewed(1_000_000).index(threads=2)
    seconds, found = timed(partial(index.all_neighbors, K))
    tenth = race({SKEWED: partial(data.skewed(100_000).index(threads=2).all_neighbors, K)}, 5)
    results.row("million", {"Data": SKEWED, "Seconds, two threads": tenth[SKEWED]})
    results.row("million", {"Data": title, "Seconds, two threads": seconds})
    what = "Everyone's ten nearest, a million skewed users over 100,000"
    results.target(what, seconds / tenth[SKEWED], most=43)
    _lists(results, title, index)
    for first in range(0, len(found), len(found) // 500):
        rows = found[max(first - K, 0) : first + K]
        user = found[first].user_a
        assert [row for row in rows if row.user_a == user] == list(index.neighbors(user, top_k=K))


def run(results: Results, folder: Path | None) -> None:
    streams = {title: data.read_real(path) for title, _, path in data.real_files(folder)}
    streams[SKEWED] = data.skewed(100_000)
    streams["Synthetic"] = data.synthetic(2200, 100_000, twin_every=10)
    streams[EVEN], streams[SPARSE] = data.small_users(100_000), data.sparse_shop(70_000)
    for title, events in streams.items():
        index = events.index()
        _race(results, title, events, index)
        _judge(results, title, events, index.all_neighbors(K))
        _lists(results, title, index)
        if title in _LOOKED_AT_CLOSELY:
            rounds = {SKEWED: 3, "Gowalla": 15}.get(title, 101)
            search = partial(SimilarityIndex.all_neighbors, top_k=K)
            threads.measure(results, f"Everyone's ten nearest, {title}", events, search, rounds)
    _a_million(results)
