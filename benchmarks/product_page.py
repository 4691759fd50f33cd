"""What a product page asks for: the next item, similar items, filters, and their memory."""

import warnings
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl
from implicit.nearest_neighbours import CosineRecommender
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import data
from benchmarks.measure import Results, race, timed
from dynsim import Description, SimilarityIndex
from dynsim.core.native import lib

_LATEST, _TAGS = 8, 500


def _next_film(results: Results, path: Path) -> None:
    """Each user's last film is held out. Their profile has the eight before it either way."""
    ratings = pl.read_csv(path).sort("timestamp", maintain_order=True)
    films = dict(ratings.group_by("userId", maintain_order=True).agg("movieId").iter_rows())
    index = SimilarityIndex.from_sets({u: seen[:-1] for u, seen in films.items()}, keep_items=True)
    without, with_them = (
        float(
            np.mean(
                [s[-1] in index.recommend(u, 10, items=s[-1 - n : -1]) for u, s in films.items()]
            )
        )
        for n in (0, _LATEST)
    )
    results.row(
        "next item", {"Found by the profile alone": without, "With the latest eight": with_them}
    )
    results.target(
        "MovieLens: the last film in the top ten, with the latest eight over without",
        with_them / without,
        least=1.3,
    )


def _similar_items(results: Results, title: str, events: data.Stream) -> None:
    users, items = (np.unique(ids, return_inverse=True)[1] for ids in (events.users, events.items))
    index, holders = SimilarityIndex(keep_items=True, threads=1), np.bincount(items)
    index.update(users, items)
    matrix = sparse.csr_matrix((np.ones(len(users)), (users, items)))

    def ours() -> list[np.ndarray]:
        return [index.similar_items(item).score for item in range(len(holders))]

    def theirs() -> np.ndarray:
        model = CosineRecommender(K=11, num_threads=1)  # each item is its own nearest
        model.fit(matrix, show_progress=False)
        return model.similar_items(np.arange(len(holders)), N=11)[1][:, 1:]

    with threadpool_limits(1):
        seconds = race({"ours": ours, "theirs": theirs}, 3)
    gaps = [
        np.abs(np.pad(a, (0, 10 - len(a))) - b.clip(0)).max()
        for a, b in zip(ours(), theirs(), strict=True)
    ]
    gap = float(np.max(gaps, where=holders <= lib.DS_EXACT_HOLDERS, initial=0))
    row = {
        "Data": title,
        "Items": len(holders),
        "dynsim, s": seconds["ours"],
        "implicit, s": seconds["theirs"],
    }
    results.row("similar items", row | {"Times as long": seconds["ours"] / seconds["theirs"]})
    results.target(f"Similar items: the greatest gap to implicit's scores, {title}", gap, most=1e-6)


def _describe(index: SimilarityIndex, items: list[int]) -> None:
    """Each of the tags is on 1% of the items, and 1% are hidden."""
    rng = np.random.default_rng(0)
    index.describe_all(
        Description(
            str(item),
            tuple(f"tag {n}" for n in rng.choice(_TAGS, 5, replace=False)),
            None,
            rng.random() < 0.01,
        )
        for item in items
    )


def _filtered(results: Results, title: str, events: data.Stream) -> None:
    index, rng = events.index(keep_items=True), np.random.default_rng(0)
    _describe(index, np.unique(events.items).tolist())
    options = {"fallback": True, "explain": True}
    waits = [
        (
            timed(partial(index.recommend, a))[0],
            timed(partial(index.recommend, b, tags=f"tag {n % _TAGS}", **options))[0],
        )
        for n, (a, b) in enumerate(rng.choice(np.unique(events.users), (3000, 2)).tolist())
    ]
    plain, filtered = (1000 * np.median(waits, axis=0)).tolist()
    results.row(
        "filters",
        {"Data": title, "Plain, ms": plain, "With a tag, a fallback and reasons, ms": filtered},
    )
    results.target(
        f"A tag, a fallback and reasons, over a plain recommend, {title}",
        filtered / plain,
        most=1.5,
    )


def _most_popular_item(results: Results) -> None:
    index, rng = data.skewed(10**6).index(keep_items=True), np.random.default_rng(0)
    similar = partial(index.similar_items, index.popular(1)[0].item)
    users = rng.integers(10**6, size=500).tolist()
    waits = [(timed(similar)[0], timed(partial(index.recommend, user))[0]) for user in users]
    ratio = median(wait for wait, _ in waits) / median(wait for _, wait in waits)
    results.target(
        "A million skewed users: the top item's similar items, over a recommend", ratio, most=5
    )


def _memory(results: Results) -> None:
    index, count = SimilarityIndex(keep_items=True), 100_000
    before = index.usage().bytes
    _describe(index, list(range(10**6, 10**6 + count)))
    results.target(
        "Bytes for each of 100,000 items with five tags",
        (index.usage().bytes - before) / count,
        most=100,
    )


def run(results: Results, folder: Path | None) -> None:
    warnings.filterwarnings("ignore", module="implicit")
    for title, _, path in data.real_files(folder):
        if title == "MovieLens":
            _next_film(results, path)
        if title in ("Last.fm", "MovieLens", "Gowalla"):
            _similar_items(results, title, events := data.read_real(path))
            _filtered(results, title, events)
    _most_popular_item(results)
    _memory(results)
