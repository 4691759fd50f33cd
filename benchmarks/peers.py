"""implicit's recommenders, as methods that dynsim's evaluation can judge, and their tuning."""

import itertools
import json
from collections.abc import Iterator
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from implicit import als, nearest_neighbours
from scipy import linalg, sparse

from benchmarks.measure import WORK
from dynsim import SimilarityIndex
from dynsim.core.evaluation.judging import EvaluationRow, judge
from dynsim.core.evaluation.log import Log
from dynsim.core.evaluation.methods import FromIndex
from dynsim.core.evaluation.splits import Round
from dynsim.core.recommend.model import POPULAR
from dynsim.core.recommend.question import Question

K = 20
# Factors, alpha and regularization. Large data gains from more of each, and is slow to train on.
_SMALL_ALS = list(itertools.product((64, 128, 256), (4, 16, 40), (10, 50, 150)))
_LARGE_ALS = list(itertools.product((256, 512), (50, 150), (100, 200)))
_MOST_ITEMS_FOR_EASE = 20_000  # it holds a dense matrix of items by items


class Task(NamedTuple):
    """A log, and its split."""

    log: Log
    rounds: list[Round]

    def judge(self, method: object) -> EvaluationRow:
        return next(judge("", method, self.log, self.rounds, K))

    def training(self) -> Log:
        return self.log.take(self.rounds[0].learnt)


class Ease:
    """Steck's linear autoencoder, by way of the users' side, which is the smaller one here."""

    def __init__(self, penalty: float, num_threads: int) -> None:
        self._penalty = penalty

    def fit(self, matrix: sparse.csr_matrix, show_progress: bool) -> None:
        held = matrix.toarray()
        gram = held @ held.T + self._penalty * np.eye(len(held), dtype=np.float32)
        solved = linalg.solve(gram, held, assume_a="pos")
        self._scores = solved * (-self._penalty / (1 - (held * solved).sum(axis=0)))
        self._scores[held > 0] = -np.inf

    def recommend(self, users: np.ndarray, _: sparse.csr_matrix, N: int) -> tuple[np.ndarray]:
        scores = self._scores[users]
        best = np.argpartition(-scores, N)[:, :N]
        return (np.take_along_axis(best, np.argsort(-np.take_along_axis(scores, best, 1)), 1),)


class Peer(NamedTuple):
    """A setting: its description, its class, and its options."""

    name: str
    kind: type
    options: dict

    def trained(self, matrix: sparse.csr_matrix) -> object:
        model = self.kind(**self.options, num_threads=1)
        model.fit(matrix, show_progress=False)
        return model

    def everyones_top(self, users: np.ndarray, items: np.ndarray) -> np.ndarray:
        """From rows of numbers that start at 0, which is the peers' fastest form."""
        matrix = matrix_of(users, items)
        return self.trained(matrix).recommend(np.arange(matrix.shape[0]), matrix, N=K)[0]


def matrix_of(users: np.ndarray, items: np.ndarray) -> sparse.csr_matrix:
    places = np.asarray(users, np.int32), np.asarray(items, np.int32)
    return sparse.csr_matrix((np.ones(len(users), np.float32), places))


def most_popular() -> FromIndex:
    return FromIndex(SimilarityIndex(keep_items=True), Question(POPULAR, K))


class Trained:
    """A peer as a method. The events must be distinct adds. Popular items fill a short list.

    It is trained again after `retrain_every` events. Between those, ALS works out the asker's own
    factors anew from all that they hold.
    """

    def __init__(self, peer: Peer, retrain_every: int | None = None) -> None:
        self._peer, self._retrain_every = peer, retrain_every
        self._users: dict[str, int] = {}
        self._items: dict[str, int] = {}
        self._held: dict[str, list[int]] = {}
        self._model, self._unlearnt, self._popular = None, 0, most_popular()

    def learn(self, events: Log) -> None:
        for user, item, _ in events.events():
            self._users.setdefault(user, len(self._users))
            self._held.setdefault(user, []).append(self._items.setdefault(item, len(self._items)))
        self._popular.learn(events)
        self._unlearnt += len(events.ops)
        if self._model is None or self._unlearnt >= self._retrain_every:
            held = list(self._held.values())
            users = np.repeat(np.arange(len(held)), list(map(len, held)))
            self._matrix = matrix_of(users, np.concatenate(held))
            self._model, self._unlearnt = self._peer.trained(self._matrix), 0
            self._names = list(self._items)

    def recommend(self, users: list[str]) -> Iterator[list[str]]:
        if self._retrain_every:
            tops = {user: self._top_now(user) for user in users}
        else:
            known = [user for user in users if user in self._users]
            rows = np.array([self._users[user] for user in known])
            tops = dict(
                zip(known, self._model.recommend(rows, self._matrix[rows], N=K)[0], strict=True)
            )
        for user, popular in zip(users, self._popular.recommend(users), strict=True):
            found = [self._names[i] for i in tops.get(user, ()) if i >= 0]
            yield list(dict.fromkeys([*found, *popular]))[:K]

    def _top_now(self, user: str) -> np.ndarray:
        items = [item for item in self._held.get(user, ()) if item < len(self._names)]
        if not items:
            return []
        row = sparse.csr_matrix(
            (np.ones(len(items), np.float32), items, [0, len(items)]), (1, len(self._names))
        )
        return self._model.recommend(0, row, N=K, recalculate_user=True)[0]


def _item_item_grid() -> Iterator[Peer]:
    kinds = {"cosine": ("Cosine", {}), "TF-IDF": ("TFIDF", {})}
    kinds |= {
        f"BM25 K1={k1} B={b}": ("BM25", {"K1": k1, "B": b})
        for k1, b in itertools.product((1.2, 100), (0.5, 0.75, 1))
    }
    for (name, (kind, options)), count in itertools.product(kinds.items(), (20, 100, 400)):
        model = getattr(nearest_neighbours, f"{kind}Recommender")
        yield Peer(f"{name}, K={count}", model, options | {"K": count})


def _als_grid(is_large: bool) -> Iterator[Peer]:
    for factors, alpha, penalty in _LARGE_ALS if is_large else _SMALL_ALS:
        options = {"factors": factors, "alpha": alpha, "regularization": penalty, "random_state": 0}
        name = f"{factors} factors, alpha={alpha}, regularization={penalty}"
        yield Peer(name, als.AlternatingLeastSquares, options)


def _recall(peer: Peer, validation: Task) -> float:
    """Tuning takes most of an hour, and has no clock in it. So its results are kept."""
    path = WORK / "tuning.json"
    size = len(validation.rounds[0].learnt), len(validation.rounds[0].wanted)
    key = f"implicit {version('implicit')}, {size}, {peer.name}"
    if key not in (known := json.loads(path.read_text()) if path.exists() else {}):
        known[key] = validation.judge(Trained(peer)).recall
        path.write_text(json.dumps(known, indent=1))
    return known[key]


def tuned_peers(validation: Task) -> dict[str, Peer]:
    is_large = len(set(validation.log.items)) > _MOST_ITEMS_FOR_EASE
    grids = {"implicit's item-item": _item_item_grid(), "implicit's ALS": _als_grid(is_large)}
    if not is_large:
        penalties = (25, 50, 100, 200, 400, 800)
        grids["EASE"] = (Peer(f"penalty={each}", Ease, {"penalty": each}) for each in penalties)
    return {n: max(grid, key=lambda peer: _recall(peer, validation)) for n, grid in grids.items()}
