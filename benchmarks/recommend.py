"""Recommendations: the choice of the defaults, and their quality and speed beside implicit's."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
from implicit import nearest_neighbours
from implicit.als import AlternatingLeastSquares
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks import data
from benchmarks.measure import Results, race, timed
from benchmarks.splits import K, Split, random_split, real_splits
from dynsim import Recommendations
from dynsim.core.config import SketchConfig
from dynsim.core.events import EventBatch
from dynsim.core.recommend.kept_items import MODEL, Model
from dynsim.core.table import Table

_MODELS = [Model(*m) for m in itertools.product((0.2, 0.35, 0.5), (1.5, 2, 2.5), (100, 200, 400))]
# Factors, alpha and regularization. Large data gains from more of each, and is slow to train on.
_SMALL_ALS = list(itertools.product((64, 128, 256), (4, 16, 40), (10, 50, 150)))
_LARGE_ALS = list(itertools.product((256, 512), (50, 150), (100, 200)))
_NEAR_THE_BEST_SHARE = 0.01
_NEAR = 0.9  # a peer with this share of our recall is a rival in time

# Each takes the training rows and some users, and gives their top items.
Recommender = Callable[[Split, np.ndarray], np.ndarray]


def _tops(found: Mapping[str, Recommendations], users: np.ndarray) -> np.ndarray:
    return np.array([[*map(int, found[str(user)].item), *[-1] * K][:K] for user in users])


def _recalls_of_models(split: Split) -> list[float]:
    table = Table(SketchConfig.from_options(keep_items=True))
    table.apply(EventBatch(*split.rows()[:3]))
    found = (table.items.recommend_each(K, model) for model in _MODELS)
    return [split.scores(_tops(dict(each), split.judged))[0] for each in found]


def _choose_defaults(results: Results, validations: Mapping[str, Split]) -> None:
    """A model's share is its mean share of each data set's best recall.

    Small data is noisy, so of the models that are near the best share, the largest data decides.
    """
    recalls = np.array([_recalls_of_models(split) for split in validations.values()]).T
    shares = (recalls / recalls.max(axis=0)).mean(axis=1)
    near = np.flatnonzero(shares >= shares.max() - _NEAR_THE_BEST_SHARE)
    largest = np.argmax([split.train.nnz for split in validations.values()])
    for at in near[np.argsort(-recalls[near, largest])][:5]:
        row = {name.capitalize(): str(value) for name, value in _MODELS[at]._asdict().items()}
        row |= dict(zip(validations, recalls[at].tolist(), strict=True))
        default = "yes" if _MODELS[at] == MODEL else "no"
        results.row("defaults", row | {"Share of the best": float(shares[at]), "Default": default})


def _from_rows(split: Split) -> sparse.csr_matrix:
    users, items, ones, *shape = split.rows()
    places = users.astype(np.int32), items.astype(np.int32)
    return sparse.csr_matrix((ones.astype(np.float32), places), shape)


def _implicit(kind: type, options: dict, split: Split, users: np.ndarray) -> np.ndarray:
    matrix, model = _from_rows(split), kind(**options, num_threads=1)
    model.fit(matrix, show_progress=False)
    return model.recommend(users, matrix[users], N=K)[0]


def _most_popular(split: Split, users: np.ndarray) -> np.ndarray:
    train = _from_rows(split)
    order = np.argsort(-train.getnnz(axis=0), kind="stable")
    held = (train.indices[train.indptr[user] : train.indptr[user + 1]] for user in users)
    return np.array([np.setdiff1d(order[: K + len(own)], own, True)[:K] for own in held])


def _item_item_grid() -> Iterable[tuple[str, Recommender]]:
    kinds = {"cosine": ("Cosine", {}), "TF-IDF": ("TFIDF", {})}
    kinds |= {
        f"BM25 K1={k1} B={b}": ("BM25", {"K1": k1, "B": b})
        for k1, b in itertools.product((1.2, 100), (0.5, 0.75, 1))
    }
    for (name, (kind, options)), count in itertools.product(kinds.items(), (20, 100, 400)):
        model = getattr(nearest_neighbours, f"{kind}Recommender")
        yield f"{name}, K={count}", partial(_implicit, model, options | {"K": count})


def _als_grid(split: Split) -> Iterable[tuple[str, Recommender]]:
    for factors, alpha, penalty in _LARGE_ALS if split.train.shape[0] > 10_000 else _SMALL_ALS:
        options = {"factors": factors, "alpha": alpha, "regularization": penalty, "random_state": 0}
        name = f"{factors} factors, alpha={alpha}, regularization={penalty}"
        yield name, partial(_implicit, AlternatingLeastSquares, options)


def _tuned(grid: Iterable[tuple[str, Recommender]], split: Split) -> tuple[str, Recommender]:
    return max(grid, key=lambda each: split.scores(each[1](split, split.judged))[0])


def _compare(results: Results, title: str, split: Split, validation: Split) -> bool:
    """Returns whether dynsim's recall is the highest."""

    def ours() -> dict[str, Recommendations]:
        return split.rows().index(keep_items=True).recommend_all(K)

    peers = {
        "implicit's item-item": _tuned(_item_item_grid(), validation),
        "implicit's ALS": _tuned(_als_grid(validation), validation),
        "Most popular": ("", _most_popular),
    }
    everyone = np.arange(split.train.shape[0])
    works = {"dynsim": ours} | {n: partial(work, split, everyone) for n, (_, work) in peers.items()}
    first = {name: timed(work) for name, work in works.items()}
    seconds = race({name: works[name] for name in works if first[name][0] < 15}, 5)
    seconds = {name: seconds.get(name, first[name][0]) for name in works}
    scores = {"dynsim": split.scores(_tops(first["dynsim"][1], split.judged))}
    scores |= {name: split.scores(first[name][1][split.judged]) for name in peers}
    for name, (recall, ndcg) in scores.items():
        row = {"Data": title, "Method": name, "Tuned to": peers.get(name, [""])[0]}
        row |= {"Recall@20": recall, "NDCG@20": ndcg, "Seconds": seconds[name]}
        results.row("recommend", row)
    recall = scores["dynsim"][0]
    if title == "Gowalla":
        results.target("Recall@20 on the published Gowalla split", recall, least=0.183)
    for name in (name for name in peers if scores[name][0] >= _NEAR * recall):
        what = f"Everyone's top 20 from raw rows, {title}: speed over {name}"
        results.target(what, seconds[name] / seconds["dynsim"], least=1)
    return all(scores[name][0] < recall for name in peers)


def _costs(results: Results, title: str, events: data.Stream) -> None:
    builds = {keep: partial(events.index, keep_items=keep) for keep in (False, True)}
    seconds, index = race(builds, 3), builds[True]()
    more_bytes = index.usage().bytes - builds[False]().usage().bytes
    waits = []
    for row in np.random.default_rng(0).choice(len(events.users), 2000, replace=False).tolist():
        user, item = int(events.users[row]), int(events.items[row])
        started = time.perf_counter()
        index.remove(user, item)
        index.recommend(user, K)
        waits.append(1000 * (time.perf_counter() - started))
    row = {
        "Data": title,
        "Removal to answer, median ms": median(waits),
        "99%, ms": float(np.percentile(waits, 99)),
        "More bytes for a held item": more_bytes / len(events.users),
        "Updates take, times as long": seconds[True] / seconds[False],
    }
    results.row("keep items", row)
    if title == "Gowalla":
        results.target("Milliseconds from a removal to the answer, Gowalla", median(waits), most=1)


def run(results: Results, folder: Path | None) -> None:
    warnings.filterwarnings("ignore", module="implicit")
    splits = dict(real_splits(folder))
    for title, split in splits.items():
        _costs(results, title, split.rows())
    _costs(results, "Skewed, 100,000 users", data.skewed(100_000))
    if not splits:
        return
    validations = {title: random_split(split.train, seed=1) for title, split in splits.items()}
    _choose_defaults(results, validations)
    with threadpool_limits(1):
        wins = sum(_compare(results, title, splits[title], validations[title]) for title in splits)
    results.target("Data sets on which our recall@20 is the highest", wins, least=2)
