"""Measures how well the recommendations foretell a part of a log that they have not seen."""

from typing import Any, get_args

from dynsim.core.engine import Progress
from dynsim.core.evaluation.judging import Evaluation, EvaluationRow, judge
from dynsim.core.evaluation.log import Log
from dynsim.core.evaluation.methods import FromIndex
from dynsim.core.evaluation.splits import SplitName, split_log
from dynsim.core.index import SimilarityIndex
from dynsim.core.input.columns import Column
from dynsim.core.queries import RecommendQuery, make_query
from dynsim.core.queries.recommend import DEFAULT_RECOMMENDATIONS
from dynsim.core.recommend.model import POPULAR, ModelName
from dynsim.core.recommend.question import Question
from dynsim.errors import InputError

__all__ = ["Evaluation", "EvaluationRow", "evaluate"]


def evaluate(
    users: Column,
    items: Column,
    ops: Column | None = None,
    times: Column | None = None,
    *,
    split: SplitName | None = None,
    test: tuple[Column, ...] | None = None,
    top_k: int = DEFAULT_RECOMMENDATIONS,
    novelty: float | None = None,
    min_voters: int = 1,
    max_users: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Evaluation:
    """Sets both models beside the most popular items, on events given as for `update`.

    Args:
        split: "time", "last", "random" or "replay", which docs/evaluation.md explains. The default
            is "time" if there are times, and otherwise "random".
        test: The users and the items to foretell, and perhaps their ops, in place of a split.
        max_users: Judge only so many users, chosen at random, to save time.
        progress: It is called with the share of the work that is done.
        options: Those of `SimilarityIndex`. Its `seed` also seeds the random choices.
    """
    ranking = {"items": [], "top_k": top_k, "novelty": novelty, "min_voters": min_voters}
    questions = {
        model: make_query(RecommendQuery, ranking | {"model": model, "fallback": True}).question()
        for model in get_args(ModelName)
    }
    ridge = questions["ridge"]
    questions["popular"] = Question(
        POPULAR._replace(min_voters=ridge.model.min_voters), ridge.top_k
    )
    options |= {"keep_items": True}
    config = SimilarityIndex(**options).config
    if config.needs_times and times is None:
        raise InputError("expire_after needs the events' times, and there are none")
    seed = config.seed
    log, held_out = Log.of(users, items, ops, times), None if test is None else Log.of(*test)
    log, rounds = split_log(log, split, held_out, seed, max_users)
    rows: list[EvaluationRow] = []
    for done, (name, question) in enumerate(questions.items()):

        def report(share: float, done: int = done) -> None:
            if progress:
                progress((done + share) / len(questions))

        method = FromIndex(SimilarityIndex(**options), question)
        rows += judge(name, method, log, rounds, question.top_k, report)
    return Evaluation(tuple(rows))
