"""Recommendations: a check of the defaults, and their quality and speed beside other models."""

import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks import data
from benchmarks.measure import Results, race, timed
from benchmarks.peers import K, Peer, Task, Trained, most_popular, tuned_peers
from dynsim import SimilarityIndex
from dynsim.core.evaluation.log import Log
from dynsim.core.evaluation.methods import FromIndex
from dynsim.core.evaluation.splits import split_log
from dynsim.core.recommend.model import MODELS, RIDGE, Model
from dynsim.core.recommend.question import Question

ALS = "implicit's ALS"
_OTHER_VALUES = {
    "voters": (300, 1200),
    "novelty": (0.1, 0.3),
    "penalty": (1, 4),
    "few_penalty": (25, 100),
    "size_power": (0.15, 0.35),
    "holders_power": (0.15, 0.35),
}
_USERS_TO_VALIDATE_ON = 10_000
_RETRAIN_EVERY = 1000


def _read(path: Path) -> Log:
    events = data.read_real(path)
    return Log.of(events.users, events.items)


def tasks(folder: Path | None) -> Iterator[tuple[str, Task]]:
    """Gowalla has a published split."""
    for title, _, path in data.real_files(folder):
        if title in ("Last.fm", "MovieLens"):
            yield title, Task(*split_log(_read(path), "random", None, seed=0))
        elif title == "Gowalla":
            for test in sorted(path.parent.glob("split-gowalla-test*"))[:1]:
                yield title, Task(*split_log(_read(path), None, _read(test), seed=0))


def validation_of(task: Task) -> Task:
    return Task(*split_log(task.training(), "random", None, 1, _USERS_TO_VALIDATE_ON))


def _ours(model: Model) -> FromIndex:
    return FromIndex(SimilarityIndex(keep_items=True), Question(model, K, fallback=True))


def check_defaults(results: Results, validations: Mapping[str, Task]) -> None:
    """Moves one number at a time, on training rows alone."""
    base = {title: task.judge(_ours(RIDGE)).recall for title, task in validations.items()}
    gains = []
    for name, values in _OTHER_VALUES.items():
        for value in values:
            model = RIDGE._replace(**{name: value})
            ratios = {
                t: task.judge(_ours(model)).recall / base[t] for t, task in validations.items()
            }
            gains.append(float(np.mean(list(ratios.values()))))
            results.row("defaults", {"Change": f"{name}={value}", **ratios, "Mean": gains[-1]})
    results.target("The best nearby setting's recall, over the default's", max(gains), most=1.01)


def _everyones_top(users: np.ndarray, items: np.ndarray, model: str, threads: int = 1) -> object:
    index = SimilarityIndex(keep_items=True, threads=threads)
    index.update(users, items)
    return index.recommend_all(K, model=model)


def _seconds(task: Task, peers: Mapping[str, Peer]) -> dict[str, float]:
    rows = [np.unique(ids.astype(np.int64), return_inverse=True)[1] for ids in task.training()[:2]]
    works = {f"dynsim, {name}": partial(_everyones_top, *rows, name) for name in MODELS}
    works["two threads"] = partial(_everyones_top, *rows, "ridge", 2)
    works |= {name: partial(peer.everyones_top, *rows) for name, peer in peers.items()}
    first = {name: timed(work)[0] for name, work in works.items()}
    rounds = 5 if first["dynsim, ridge"] < 5 else 2
    return first | race({n: work for n, work in works.items() if first[n] < 30}, rounds)


def _compare(results: Results, title: str, task: Task, peers: Mapping[str, Peer]) -> None:
    seconds = _seconds(task, peers)
    methods = {f"dynsim, {name}": _ours(model) for name, model in MODELS.items()}
    methods |= {name: Trained(peer) for name, peer in peers.items()} | {
        "Most popular": most_popular()
    }
    scores = {name: task.judge(method) for name, method in methods.items()}
    for name, score in scores.items():
        row = {"Data": title, "Method": name, "Tuned to": peers[name].name if name in peers else ""}
        row |= {"Recall@20": score.recall, "NDCG@20": score.ndcg, "Seconds": seconds.get(name, "")}
        results.row("recommend", row)
    ours, taken = scores["dynsim, ridge"], seconds["dynsim, ridge"]
    if title == "Gowalla":
        results.target("Recall@20 on the published Gowalla split", ours.recall, least=0.194)
        results.target("NDCG@20 on the published Gowalla split", ours.ndcg, least=0.16)
    else:
        results.target(
            f"Recall@20 over ALS's, {title}", ours.recall / scores[ALS].recall, least=0.97
        )
    what = f"Everyone's top 20 from raw rows, {title}"
    results.target(f"{what}: speed over ALS", seconds[ALS] / taken, least=5)
    results.target(f"{what}: gain from two threads", taken / seconds["two threads"], least=1.7)


def _replay(results: Results, path: Path, als: Peer) -> None:
    ratings = pl.read_csv(path)
    log = Log.of(ratings["userId"], ratings["movieId"], times=ratings["timestamp"])
    task = Task(*split_log(log, "replay", None, seed=0))
    methods = {f"dynsim, {name}": _ours(model) for name, model in MODELS.items()}
    methods |= {ALS: Trained(als, _RETRAIN_EVERY), "Most popular": most_popular()}
    scores = {name: task.judge(method) for name, method in methods.items()}
    for name, score in scores.items():
        interval = f"{score.recall_low:.3f} to {score.recall_high:.3f}"
        row = {"Method": name, "Recall@20": score.recall, "Interval": interval}
        results.row("replay", row | {"NDCG@20": score.ndcg})
    ahead = scores["dynsim, ridge"].recall / scores[ALS].recall
    results.target("MovieLens replayed: recall@20 over that of ALS, trained again", ahead, least=1)


def run(results: Results, folder: Path | None) -> None:
    warnings.filterwarnings("ignore", module="implicit")
    if not (all_tasks := dict(tasks(folder))):
        return
    validations = {title: validation_of(task) for title, task in all_tasks.items()}
    check_defaults(results, validations)
    with threadpool_limits(1):
        peers = {title: tuned_peers(each) for title, each in validations.items()}
        for title, task in all_tasks.items():
            _compare(results, title, task, peers[title])
        for title, _, path in data.real_files(folder):
            if title == "MovieLens":
                _replay(results, path, peers[title][ALS])
