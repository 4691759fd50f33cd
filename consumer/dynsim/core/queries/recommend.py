"""The queries that rank items. One table answers each at once, and an app as one of a batch."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from msgspec import Meta

from dynsim.core.config import SketchConfig
from dynsim.core.input.ids import clean_id
from dynsim.core.queries.items import require_kept_items
from dynsim.core.queries.protocol import Outcome, Query
from dynsim.core.queries.similarity_base import Count
from dynsim.core.recommend.answering import answers
from dynsim.core.recommend.descriptions import clean_tags
from dynsim.core.recommend.model import ITEM_MEASURES, MODELS, VOTES, Model
from dynsim.core.recommend.question import Question
from dynsim.core.recommend.recommendations import Offer, Recommendations
from dynsim.core.search.spec import NO_LIMIT
from dynsim.core.table import Table
from dynsim.errors import InputError, excerpt

DEFAULT_RECOMMENDATIONS, DEFAULT_ITEMS = 20, 10

Ids = list[str | int | float] | None


def _clean(items: Ids) -> list[Any] | None:
    return items and [clean_id(item, "item") for item in items]


def _texts(ids: Ids) -> list[str]:
    return list(map(str, ids)) if ids else []


def _chosen(option: str, name: str, models: dict[str, Model], min_voters: int) -> Model:
    if name not in models:
        raise InputError(f"{option} must be {' or '.join(models)}, not {excerpt(name)}")
    if min_voters > (most := models[name].voters):
        raise InputError(f"min_voters must be at most {most:,}, as there are no more voters")
    return models[name]


class RankingQuery(Query[Recommendations], kw_only=True):
    """The filters and the pages, which all three have."""

    FORMAT = 3
    ROW = Offer

    top_k: Count = DEFAULT_ITEMS
    offset: Annotated[int, Meta(ge=0, le=NO_LIMIT)] = 0
    exclude: Ids = None
    only: Ids = None
    tags: Ids = None
    min_voters: Count = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        self.exclude, self.only = _clean(self.exclude), _clean(self.only)
        self.tags = list(clean_tags(self.tags)) if self.tags else None

    @property
    def asker(self) -> str:
        """The user, or "" if there is none."""
        return ""

    @property
    def row_context(self) -> dict[str, str]:
        return {"user": self.asker}

    def check(self, config: SketchConfig) -> None:
        require_kept_items(config)

    def question(self) -> Question:
        raise NotImplementedError

    def at_once(self, table: Table) -> Recommendations:
        return answers(table, self.question(), [self.asker])[0]

    def result(self, parts: Iterable[Sequence[Offer]], outcome: Outcome) -> Recommendations:
        offers = list(itertools.chain.from_iterable(parts))
        return self.question().of_offers(offers, outcome.unknown_users, outcome.unknown_items)

    def _question(self, model: Model, items: list[str], **others: bool) -> Question:
        if self.min_voters > 1:
            model = model._replace(min_voters=min(self.min_voters, 2**32 - 1))
        only = None if self.only is None else _texts(self.only)
        exclude, tags = _texts(self.exclude), _texts(self.tags)
        return Question(model, self.top_k, self.offset, items, exclude, only, tags, **others)


class RecommendQuery(RankingQuery, kw_only=True, tag="recommend"):
    """Items for a user, for anyone who holds some items, or for a user with their latest items."""

    top_k: Count = DEFAULT_RECOMMENDATIONS
    user: str | int | float | None = None
    items: Ids = None
    model: str | None = None
    novelty: Annotated[float, Meta(ge=0, le=1)] | None = None
    fallback: bool = False
    explain: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.user is None and self.items is None:
            raise InputError("the query needs user or items")
        self.user = None if self.user is None else clean_id(self.user, "user")
        self.items = _clean(self.items)
        self._model()

    @property
    def format(self) -> int:
        """Format 2 has only votes, for a user or for items, with `exclude`."""
        ranking = self.model == "ridge" or self.novelty or self.min_voters > 1
        page = self.offset or self.only is not None or self.tags or self.fallback or self.explain
        return 3 if ranking or page or (self.user and self.items) else 2

    @property
    def asker(self) -> str:
        return str(self.user or "")

    def question(self) -> Question:
        latest_first = dict.fromkeys(reversed(_texts(self.items)))
        items = list(reversed(latest_first))
        return self._question(self._model(), items, fallback=self.fallback, explain=self.explain)

    def _model(self) -> Model:
        model = _chosen(
            "model", "ridge" if self.model is None else self.model, MODELS, self.min_voters
        )
        return model if self.novelty is None else model._replace(novelty=self.novelty)


class SimilarItemsQuery(RankingQuery, kw_only=True, tag="similar-items"):
    """The items whose holders are most like those of one item."""

    item: str | int | float
    measure: str = "cosine"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.item = clean_id(self.item, "item")
        _chosen("measure", self.measure, ITEM_MEASURES, self.min_voters)

    def question(self) -> Question:
        return self._question(ITEM_MEASURES[self.measure], [str(self.item)])


class PopularQuery(RankingQuery, kw_only=True, tag="popular"):
    """The items that most users hold."""

    def question(self) -> Question:
        return self._question(VOTES, [], is_popular=True)
