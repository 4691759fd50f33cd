"""The `recommend` query. One table answers it at once, and an app as one of a batch."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.queries.checking import user_or_items
from dynsim.core.queries.items import require_kept_items
from dynsim.core.queries.protocol import Outcome, Query
from dynsim.core.queries.similarity_base import Count
from dynsim.core.recommend.kept_items import hashes_of
from dynsim.core.recommend.model import MODELS, Model
from dynsim.core.recommend.recommendations import Recommendation, Recommendations
from dynsim.core.recommend.recommender import Question
from dynsim.core.table import Table
from dynsim.errors import InputError, excerpt

DEFAULT_RECOMMENDATIONS = 20


class RecommendQuery(Query[Recommendations], kw_only=True, tag="recommend"):
    """Items for one user, or for anyone who holds a list of items."""

    ROW = Recommendation

    user: str | int | float | None = None
    items: list[str | int | float] | None = None
    exclude: list[str | int | float] | None = None
    top_k: Count = DEFAULT_RECOMMENDATIONS
    model: str | None = None
    novelty: Annotated[float, Meta(ge=0, le=1)] | None = None
    min_voters: Count = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.user, self.items = user_or_items(self.user, self.items)
        if self.exclude:
            self.exclude = [clean_id(item, "item") for item in self.exclude]
        if self.model is not None and self.model not in MODELS:
            raise InputError(f"model must be {' or '.join(MODELS)}, not {excerpt(self.model)}")
        if self.min_voters > (most := self.resolved_model().voters):
            raise InputError(f"min_voters must be at most {most}, as this model has no more voters")

    @property
    def format(self) -> int:
        """Format 2 has only votes, with no options."""
        return 3 if self.model == "ridge" or self.novelty or self.min_voters > 1 else 2

    @property
    def row_context(self) -> dict[str, str]:
        return {"user": str(self.user or "")}

    def check(self, config: SketchConfig) -> None:
        require_kept_items(config)

    def resolved_model(self) -> Model:
        model = MODELS[self.model or "ridge"]
        novelty = model.novelty if self.novelty is None else self.novelty
        return model._replace(novelty=novelty, min_voters=self.min_voters)

    def question(self, seed: int) -> Question:
        hashes = (hashes_of(ids, seed) if ids else b"" for ids in (self.items, self.exclude))
        return Question(self.resolved_model(), self.top_k, *hashes)

    def at_once(self, table: Table) -> Recommendations:
        question, user = self.question(table.config.seed), str(self.user or "")
        (winners,) = table.recommender.winners(table.items, question, [user])
        return question.result(user, winners)

    def result(
        self, parts: Iterable[Sequence[Recommendation]], outcome: Outcome
    ) -> Recommendations:
        found = Recommendations.best_first(itertools.chain.from_iterable(parts))
        return dataclasses.replace(found, unknown_users=tuple(outcome.unknown_users))
