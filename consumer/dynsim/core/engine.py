"""The methods that an index in this process and a running app both have."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum
from typing import Any, ParamSpec, TypedDict, TypeVar, Unpack, overload

import msgspec
import numpy as np

from dynsim.core.comparison import Comparison
from dynsim.core.config import whole_number
from dynsim.core.events import ADD, REMOVE, IdColumn
from dynsim.core.input.columns import Column, id_column, is_sparse
from dynsim.core.input.ids import clean_id
from dynsim.core.native import Array
from dynsim.core.pairs import Pairs
from dynsim.core.queries import (
    AllNeighborsQuery,
    CompareQuery,
    ItemsQuery,
    NeighborsQuery,
    PairsQuery,
    PopularQuery,
    RecommendQuery,
    SimilarItemsQuery,
    UsersQuery,
    WatchQuery,
    make_query,
)
from dynsim.core.queries.checking import Q, refuse_unknown_fields
from dynsim.core.queries.protocol import Query, Result
from dynsim.core.queries.recommend import DEFAULT_ITEMS, DEFAULT_RECOMMENDATIONS
from dynsim.core.recommend.descriptions import Description, clean_description, clean_tags
from dynsim.core.recommend.model import ItemMeasure, ModelName
from dynsim.core.recommend.recommendations import Recommendations, RecommendationsByUser
from dynsim.core.search.spec import DEFAULT_MAX_PAIRS, DEFAULT_RECALL, Method
from dynsim.core.watch import Watch
from dynsim.errors import InputError, excerpt

Id = str | int
Ids = Iterable[Id] | Id | None
Progress = Callable[[float], object]  # it is given the share that is done
MeasureName = str | Sequence[float]  # or the four weights

P = ParamSpec("P")
T = TypeVar("T")


class _Measuring(TypedDict, total=False):
    measure: MeasureName
    root: float
    universe_size: int | None


def checking_keywords(method: Callable[P, T]) -> Callable[P, T]:
    """A misspelt option is an `InputError` that suggests the right one."""
    known = frozenset(inspect.signature(method).parameters)

    @functools.wraps(method)
    def checked(*arguments: P.args, **options: P.kwargs) -> T:
        # The first release took a message's `id`, and a whole query by keyword.
        options.pop("id", None)
        if "query" in options:
            return method(*arguments, options.pop("query"), **options)  # type: ignore[arg-type]
        refuse_unknown_fields(options, known)
        return method(*arguments, **options)

    return checked


def _fields(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those left at None are dropped here, which spares checking their names."""
    return {name: v for name, v in arguments.items() if v is not None and name != "self"}


def _is_many(ids: object) -> bool:
    return is_sparse(ids) or (isinstance(ids, Iterable) and not isinstance(ids, str | bytes | Enum))


def _item_column(items: Iterable[Id] | Id) -> IdColumn:
    return id_column(items if _is_many(items) else [items], "items")  # type: ignore[arg-type]


def clean_items(items: Iterable[Id] | Id | None) -> list[str] | None:
    return None if items is None else [clean_id(item, "item") for item in _item_column(items)]


def _ranking(kind: type[Q], arguments: dict[str, Any]) -> Q:
    fields = _fields(arguments)
    for name in fields.keys() & {"items", "exclude", "only"}:
        fields[name] = clean_items(fields[name])
    for name in fields.keys() & {"user", "item"}:
        fields[name] = clean_id(fields[name], name)
    if "tags" in fields:
        fields["tags"] = clean_tags(fields["tags"])
    return make_query(kind, fields)


class Engine(ABC):
    """The base of `SimilarityIndex` and `Client`. docs/queries.md explains the options."""

    @abstractmethod
    def update(
        self, users: Column, items: Column, ops: Column | None = None, times: Column | None = None
    ) -> None: ...

    @abstractmethod
    def ask(self, query: Query[Result]) -> Result:
        """Answers any of the queries in `dynsim.core.queries`."""

    def add(self, user: Id, items: Iterable[Id] | Id, ts: object = None) -> None:
        """Adds items, or one item, to a user. `ts` matters only with `expire_after`."""
        self._update_one(user, items, ADD, ts)

    def remove(self, user: Id, items: Iterable[Id] | Id, ts: object = None) -> None:
        """Removes items, or one item, from a user."""
        self._update_one(user, items, REMOVE, ts)

    def clear(self, user: Id) -> None:
        """Removes all of a user's items."""
        self.update([clean_id(user, "user")], [None], ["clear"])

    def describe(
        self, item: Id, tags: Ids = None, title: str | None = None, hidden: bool = False
    ) -> None:
        """Replaces what is known about an item. With the item alone, it deletes that.

        A hidden item is never offered or given as a reason, but still counts towards taste.
        """
        self._describe([clean_description(item, tags, title, hidden)])

    def describe_all(self, descriptions: Iterable[Description]) -> None:
        """As `describe`, for many. If one is bad, none is applied."""
        rows = list(descriptions)
        for row in rows:
            if not isinstance(row, tuple) or not 0 < len(row) <= len(Description._fields):
                raise InputError(
                    f"a description is (item, tags, title, hidden), not {excerpt(row)}"
                )
        self._describe([clean_description(*row) for row in rows])

    @checking_keywords
    def pairs(
        self,
        threshold: float,
        *,
        top_k: int | None = None,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
        recall: float = DEFAULT_RECALL,
        min_items: int = 1,
        max_pairs: int = DEFAULT_MAX_PAIRS,
        rows: int | None = None,
        bands: int | None = None,
        verify: bool = True,
        method: Method = "auto",
    ) -> Pairs:
        """Finds the pairs whose similarity is at least `threshold`, best first.

        With `top_k`, it keeps a pair that is among the best k of either of its users.
        """
        return self.ask(make_query(PairsQuery, _fields(locals())))

    @checking_keywords
    def neighbors(
        self,
        user: Id | None = None,
        top_k: int | None = None,
        threshold: float | None = None,
        *,
        items: Iterable[Id] | Id | None = None,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
        recall: float = DEFAULT_RECALL,
        min_items: int = 1,
        max_pairs: int = DEFAULT_MAX_PAIRS,
        rows: int | None = None,
        bands: int | None = None,
        verify: bool = True,
        method: Method = "auto",
    ) -> Pairs:
        """Finds the users most like `user`, best first: 10, unless either limit is given.

        An unknown user has none, and is in the result's `unknown_users`. With `items` in place of
        a user, it finds those who are most like anyone who holds just these. Large profiles
        are sampled, so that may miss some of an item's holders.
        """
        if user is not None:
            user = clean_id(user, "user")
        items = clean_items(items)
        return self.ask(make_query(NeighborsQuery, _fields(locals())))

    @checking_keywords
    def all_neighbors(
        self,
        top_k: int | None = None,
        threshold: float | None = None,
        *,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
        recall: float = DEFAULT_RECALL,
        min_items: int = 1,
        max_pairs: int | None = None,
        rows: int | None = None,
        bands: int | None = None,
        verify: bool = True,
        method: Method = "auto",
    ) -> Pairs:
        """Gives each user, as `user_a`, the rows that `neighbors` would, in order of user."""
        return self.ask(make_query(AllNeighborsQuery, _fields(locals())))

    @checking_keywords
    def watch(
        self,
        top_k: int | None = None,
        threshold: float | None = None,
        *,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
        min_items: int = 1,
    ) -> Watch:
        """Keeps the answer of `all_neighbors` current. The result's `changes` says what is new.

        An index keeps the lists for as long as the result is held. An app keeps them in its
        neighbours topic, in place of any that it had, until `unwatch`.
        """
        return self._watch(make_query(WatchQuery, _fields(locals())))

    @checking_keywords
    def recommend(
        self,
        user: Id | None = None,
        top_k: int = DEFAULT_RECOMMENDATIONS,
        *,
        items: Ids = None,
        offset: int = 0,
        exclude: Ids = None,
        only: Ids = None,
        tags: Ids = None,
        fallback: bool = False,
        explain: bool = False,
        model: ModelName | None = None,
        novelty: float | None = None,
        min_voters: int = 1,
    ) -> Recommendations:
        """Finds items that `user` lacks and their neighbours hold, best first. Needs `keep_items`.

        Args:
            items: What the user has just done, oldest first. With no user, all that someone holds.
            offset: Skips so many rows, for a later page.
            exclude: Never offers these items.
            only: Offers no other items.
            tags: Offers only items that have all of these.
            fallback: Fills a short list with popular items that pass the same filters.
            explain: Gives each row a `because`: up to three of the asker's items.
            model: "ridge", unless it is given.
            novelty: From 0 to 1: how much to favour items that few hold.
            min_voters: Offers no item that fewer of the neighbours hold.
        """
        return self.ask(_ranking(RecommendQuery, locals()))

    @checking_keywords
    def recommend_all(
        self,
        top_k: int = DEFAULT_RECOMMENDATIONS,
        *,
        offset: int = 0,
        exclude: Ids = None,
        only: Ids = None,
        tags: Ids = None,
        fallback: bool = False,
        explain: bool = False,
        model: ModelName | None = None,
        novelty: float | None = None,
        min_voters: int = 1,
        progress: Progress | None = None,
    ) -> RecommendationsByUser:
        """Gives each user what `recommend` would, on all threads, and tells `progress` how it goes.

        Other threads may update the index meanwhile. Each answer is then that of some moment.
        """
        query = _ranking(RecommendQuery, locals() | {"items": [], "progress": None})
        found = RecommendationsByUser(self.recommend_to_everyone(query, progress))
        found.first_rank += query.offset
        return found

    @checking_keywords
    def similar_items(
        self,
        item: Id,
        top_k: int = DEFAULT_ITEMS,
        *,
        measure: ItemMeasure = "cosine",
        offset: int = 0,
        exclude: Ids = None,
        only: Ids = None,
        tags: Ids = None,
        min_voters: int = 1,
    ) -> Recommendations:
        """Finds the items whose holders are most like this one's, with the filters of `recommend`.

        The scores are exact if it has up to 2,000 holders. `min_voters` must hold both items.
        """
        return self.ask(_ranking(SimilarItemsQuery, locals()))

    @checking_keywords
    def popular(
        self,
        top_k: int = DEFAULT_ITEMS,
        *,
        offset: int = 0,
        exclude: Ids = None,
        only: Ids = None,
        tags: Ids = None,
        min_voters: int = 1,
    ) -> Recommendations:
        """Finds the items that most users hold. A score is the share of users who do."""
        return self.ask(_ranking(PopularQuery, locals()))

    def items(self, user: Id) -> list[str]:
        """The items that a user holds, in order. It needs `keep_items`, and an unfolded profile."""
        return self.ask(ItemsQuery(user=clean_id(user, "user")))

    @overload
    def compare(self, a: Id, b: Id, /, **options: Unpack[_Measuring]) -> Comparison: ...
    @overload
    def compare(
        self, a: Id, b: Id, c: Id, /, *more: Id, **options: Unpack[_Measuring]
    ) -> list[Comparison]: ...
    @overload
    def compare(
        self, users: Iterable[Id] | CompareQuery, /, **options: Unpack[_Measuring]
    ) -> list[Comparison]: ...
    @checking_keywords
    def compare(
        self,
        *users: Any,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
    ) -> Comparison | list[Comparison]:
        """Compares two users. For more, or for one list of users, it returns a list of each pair.

        An unknown user has size 0.
        """
        if len(users) == 1 and isinstance(users[0], CompareQuery):
            return self.ask(users[0])
        listed = len(users) == 1 and _is_many(users[0])
        query = _compare_query(users[0] if listed else users, measure, root, universe_size)
        whole_number("the number of users to compare", len(query.users), 2, 2**31)
        comparisons = self.ask(query)
        return comparisons if listed or len(users) > 2 else comparisons[0]

    @checking_keywords
    def distance_matrix(
        self,
        users: Iterable[Id],
        *,
        measure: MeasureName = "jaccard",
        root: float = 1.0,
        universe_size: int | None = None,
    ) -> Array:
        """The distances of `compare`, condensed as `scipy.cluster.hierarchy.linkage` takes them."""
        query = _compare_query(users, measure, root, universe_size)
        return self._distances(query) if len(query.users) > 1 else np.empty(0)

    def users(self, count: int | None = None) -> list[str]:
        """The users who hold any item, in order. With `count`, a random choice that repeats."""
        if count is None:
            return sorted(self._all_users())
        return list(self.ask(UsersQuery(count=count)).picked_users)

    @abstractmethod
    def recommend_to_everyone(
        self, query: RecommendQuery, progress: Progress | None = None
    ) -> Iterator[tuple[str, Recommendations]]:
        """Yields what `recommend_all` gathers, as it is found. The query's user is ignored."""

    @abstractmethod
    def _describe(self, rows: list[Description]) -> None: ...

    @abstractmethod
    def _all_users(self) -> Iterable[str]: ...

    @abstractmethod
    def _watch(self, query: WatchQuery) -> Watch: ...

    def _distances(self, query: CompareQuery) -> Array:
        return np.array([each.distance for each in self.ask(query)])

    def _update_one(self, user: Id, items: Iterable[Id] | Id, op: int, ts: object) -> None:
        column = _item_column(items)
        count = len(column)
        times = None if ts is None else [ts] * count
        self.update([clean_id(user, "user")] * count, column, np.full(count, op, np.int8), times)


def _compare_query(
    users: Iterable[Id], measure: MeasureName, root: float, universe_size: int | None
) -> CompareQuery:
    """Only a message has a limit on its users, so they are put in after the check."""
    options = {"measure": measure, "root": root, "universe_size": universe_size}
    checked = make_query(CompareQuery, {"users": ["a", "b"], **options})
    return msgspec.structs.replace(
        checked, users=[clean_id(user, "user") for user in id_column(users, "users")]
    )
