"""Asks a method each round's questions, and sums up how well it did."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Self, overload

import numpy as np

from dynsim.core.engine import Progress
from dynsim.core.evaluation.log import Log, Profiles, change
from dynsim.core.evaluation.methods import Method
from dynsim.core.evaluation.splits import Round
from dynsim.core.native import Array
from dynsim.core.rows import Columns

FIGURES = ("recall", "ndcg", "hit_rate", "coverage")
_DEVIATIONS = 1.96  # for 95 times in 100


class EvaluationRow(NamedTuple):
    """`group` is "all", "returning" or "new". Each figure has an interval of 95%."""

    method: str
    group: str
    users: int
    recall: float
    ndcg: float
    hit_rate: float
    coverage: float
    recall_low: float
    recall_high: float
    ndcg_low: float
    ndcg_high: float
    hit_rate_low: float
    hit_rate_high: float
    coverage_low: float
    coverage_high: float


@dataclasses.dataclass(frozen=True, repr=False)
class Evaluation(Columns[EvaluationRow]):
    """A sequence of `EvaluationRow`. Each method's first is for all users."""

    _FIELDS = EvaluationRow._fields

    rows: tuple[EvaluationRow, ...]

    def __len__(self) -> int:
        return len(self.rows)

    @overload
    def __getitem__(self, at: int) -> EvaluationRow: ...
    @overload
    def __getitem__(self, at: slice) -> Self: ...
    def __getitem__(self, at: int | slice) -> EvaluationRow | Self:
        return type(self)(self.rows[at]) if isinstance(at, slice) else self.rows[at]

    def __repr__(self) -> str:
        firsts = (f"{row.method} {row.recall:.4f}" for row in self.rows if row.group == "all")
        return f"<Evaluation of length {len(self)}, with a recall of {', '.join(firsts)}>"

    def to_dict(self) -> dict[str, Array]:
        """The columns, by name."""
        return {name: np.array([getattr(row, name) for row in self.rows]) for name in self._FIELDS}

    def _with_integer_ids(self, ids: type) -> dict[str, Array]:
        return self.to_dict()


@dataclasses.dataclass
class _Tally:
    """One user's sums, over the times that they were asked about."""

    is_new: bool
    asked: int = 0
    recall: float = 0
    ndcg: float = 0
    offered: set[str] = dataclasses.field(default_factory=set)

    def add(self, found: Sequence[str], wanted: Collection[str], top_k: int) -> None:
        ranks = [rank for rank, item in enumerate(found) if item in wanted]
        self.asked += 1
        self.recall += len(ranks) / len(wanted)
        self.ndcg += _gain(ranks) / _gain(range(min(len(wanted), top_k)))
        self.offered.update(found)


def _gain(ranks: Collection[int]) -> float:
    return sum(1 / math.log2(rank + 2) for rank in ranks)


def judge(
    name: str,
    method: Method,
    log: Log,
    rounds: Sequence[Round],
    top_k: int,
    progress: Progress = lambda share: None,
) -> Iterator[EvaluationRow]:
    held: Profiles = defaultdict(set)
    items, tallies = set[str](), dict[str, _Tally]()
    done, questions = 0, sum(len(each.wanted) for each in rounds)
    for learnt, wanted in rounds:
        method.learn(events := log.take(learnt))
        for event in events.events():
            items.update(change(held, *event))
        for user, found in zip(wanted, method.recommend(list(wanted)), strict=True):
            tallies.setdefault(user, _Tally(is_new=not held[user])).add(found, wanted[user], top_k)
            progress((done := done + 1) / questions)
    new = [each for each in tallies.values() if each.is_new]
    returning = [each for each in tallies.values() if not each.is_new]
    for group, members in (("all", list(tallies.values())), ("returning", returning), ("new", new)):
        if members and (group == "all" or new):
            yield _row(name, group, members, len(items))


def _row(method: str, group: str, tallies: list[_Tally], item_count: int) -> EvaluationRow:
    figures = (
        _mean(np.array([each.recall / each.asked for each in tallies])),
        _mean(np.array([each.ndcg / each.asked for each in tallies])),
        _mean(np.array([each.recall > 0 for each in tallies])),
        _coverage(tallies, max(item_count, 1)),
    )
    ends = (
        end
        for figure, low, high in figures
        for end in (max(min(low, figure), 0.0), min(max(high, figure), 1.0))
    )
    return EvaluationRow(method, group, len(tallies), *(each[0] for each in figures), *ends)


def _mean(values: Array) -> tuple[float, float, float]:
    """For the interval, two more users score 0 and two score 1, so that a few never look sure."""
    padded = np.append(values, [0, 0, 1, 1])
    margin = _DEVIATIONS * padded.std() / math.sqrt(len(padded))
    return float(values.mean()), float(padded.mean() - margin), float(padded.mean() + margin)


def _coverage(tallies: list[_Tally], item_count: int) -> tuple[float, float, float]:
    """The interval is the jackknife's: without a user, the items that only they got would go."""
    users_of = Counter(item for each in tallies for item in each.offered)
    own = np.array([sum(users_of[item] == 1 for item in each.offered) for each in tallies])
    share, margin = (
        len(users_of) / item_count,
        _DEVIATIONS * float(own.std()) * math.sqrt(len(own) - 1) / item_count,
    )
    return share, share - margin, share + margin
