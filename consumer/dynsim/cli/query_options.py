"""The options of each query, which its command gets as that query, already checked."""

from collections.abc import Callable
from typing import Any, get_args

import click

from dynsim.cli.settings import F, bundle, setting
from dynsim.core.queries import (
    AllNeighborsQuery,
    CompareQuery,
    ItemsQuery,
    NeighborsQuery,
    PairsQuery,
    PopularQuery,
    Query,
    RecommendQuery,
    SimilarItemsQuery,
    make_query,
)
from dynsim.core.queries.recommend import DEFAULT_ITEMS, DEFAULT_RECOMMENDATIONS
from dynsim.core.recommend.model import RIDGE, ItemMeasure, ModelName
from dynsim.core.search import DEFAULT_MAX_PAIRS, DEFAULT_RECALL, Method


def _measure(_: click.Context, __: click.Parameter, text: str) -> str | list[float]:
    try:
        return [float(weight) for weight in text.strip("[]").split(",")]
    except ValueError:
        return text


def _measure_option(names: str) -> Callable[[F], F]:
    meaning = f"{names}, or four weights such as 1,0,0,2."
    return setting("--measure", meaning, default="jaccard", callback=_measure)


_ROOT_OPTION = setting("--root", "The exponent in 1-(1-S)^root: above 0, at most 1.", default=1.0)
_MIN_ITEMS_OPTION = setting("--min-items", "Leave out users with fewer items.", default=1)
_MEASURE_OPTIONS = (
    _measure_option("jaccard, cosine, overlap, anderberg, dice, hamming, rogers-tanimoto"),
    _ROOT_OPTION,
    setting(
        "--universe-size",
        "How many items exist, for measures that count shared absences.",
        type=int,
    ),
)


def _search_options(*, threshold_required: bool) -> tuple[Callable[[Any], Any], ...]:
    most_pairs = f"{DEFAULT_MAX_PAIRS}{'' if threshold_required else '; no limit with --all'}"
    return (
        setting(
            "--threshold",
            "The least similarity: above 0, at most 1.",
            type=float,
            required=threshold_required,
        ),
        setting("--top-k", "Keep each user's best K.", type=int, metavar="K"),
        *_MEASURE_OPTIONS,
        setting(
            "--recall", "The chance of finding a pair at the threshold.", default=DEFAULT_RECALL
        ),
        _MIN_ITEMS_OPTION,
        setting("--max-pairs", f"Stop at this many pairs.  [default: {most_pairs}]", type=int),
        setting(
            "--method",
            "Lists miss nothing. Bands can be faster for pairs.",
            default="auto",
            type=click.Choice(get_args(Method)),
        ),
        setting("--rows", "MinHashes in a band.  [default: from threshold and recall]", type=int),
        setting("--bands", "How many bands.  [default: from threshold and recall]", type=int),
        setting(
            "--verify/--no-verify", "Whether to drop candidates under the threshold.", default=True
        ),
    )


watch_options = bundle(
    "fields",
    dict,
    setting("--top-k", "Keep each user's best K.  [default: 10]", type=int, metavar="K"),
    setting("--threshold", "The least similarity: above 0, at most 1.", type=float),
    _measure_option("jaccard, cosine, overlap, anderberg, dice"),
    _ROOT_OPTION,
    _MIN_ITEMS_OPTION,
)


def _repeated(flag: str, name: str, meaning: str) -> Callable[[F], F]:
    """Left out, it is None."""
    return click.option(
        flag,
        name,
        multiple=True,
        metavar="TAG" if name == "tags" else "ITEM",
        help=f"{meaning} Repeat it for each.",
        callback=lambda _, __, given: given or None,
    )


def _neighbors(
    user: str | None, everyone: bool, items: tuple[str, ...] | None, **fields: Any
) -> Query[Any]:
    if (user is not None) + everyone + bool(items) != 1:
        raise click.UsageError("Say whose neighbors to find, with one of USER, --all and --item.")
    if everyone:
        return make_query(AllNeighborsQuery, fields)
    return make_query(NeighborsQuery, {"user": user, "items": items} | fields)


def _recommend(everyone: bool, **fields: Any) -> RecommendQuery:
    """One with no user and an empty list of items is for everyone."""
    if everyone == (fields["user"] is not None or bool(fields["items"])):
        raise click.UsageError(
            "Say whom to recommend to, with USER, --item or both; or with --all."
        )
    return make_query(RecommendQuery, fields | ({"items": []} if everyone else {}))


def _options_of(kind: type[Query[Any]], *options: Callable[[Any], Any]) -> Callable[[F], F]:
    return bundle("asked", lambda **fields: make_query(kind, fields), *options)


RANKING_OPTIONS = (
    setting("--top-k", "How many items.", default=DEFAULT_RECOMMENDATIONS, metavar="K"),
    setting(
        "--novelty",
        "From 0 to 1: how much to favour items that few hold.  "
        f"[default: {RIDGE.novelty}; 0 for votes]",
        type=float,
    ),
    setting("--min-voters", "Offer no item that fewer of the neighbors hold.", default=1),
)
pairs_options = _options_of(PairsQuery, *_search_options(threshold_required=True))
compare_options = _options_of(
    CompareQuery, click.argument("users", nargs=-1, required=True), *_MEASURE_OPTIONS
)
items_options = _options_of(ItemsQuery, click.argument("user"))
neighbors_options = bundle(
    "asked",
    _neighbors,
    click.argument("user", required=False),
    click.option("--all", "everyone", is_flag=True, help="Find every user's, in place of USER's."),
    _repeated("--item", "items", "Find the users most like these items, in place of USER."),
    *_search_options(threshold_required=False),
)
_FILTER_OPTIONS = (
    click.option("--offset", default=0, metavar="N", help="Skip so many rows, for a later page."),
    _repeated("--exclude", "exclude", "Leave these items out."),
    _repeated("--only", "only", "Offer no other items."),
    _repeated("--tag", "tags", "Offer only items that have these tags."),
)
_ITEM_COUNT_OPTION = setting("--top-k", "How many items.", default=DEFAULT_ITEMS, metavar="K")
recommend_options = bundle(
    "asked",
    _recommend,
    click.argument("user", required=False),
    click.option("--all", "everyone", is_flag=True, help="Recommend to every user."),
    _repeated(
        "--item",
        "items",
        "What USER has just done, oldest first; or with no USER, all that someone holds.",
    ),
    *_FILTER_OPTIONS,
    setting(
        "--fallback/--no-fallback",
        "Fill a short list with popular items.",
        default=False,
        show_default=False,
    ),
    setting(
        "--explain/--no-explain",
        "Say which of the asker's items led to each row.",
        default=False,
        show_default=False,
    ),
    setting(
        "--model",
        "How the neighbors are weighed.  [default: ridge]",
        type=click.Choice(get_args(ModelName)),
    ),
    *RANKING_OPTIONS,
)
similar_items_options = _options_of(
    SimilarItemsQuery,
    click.argument("item"),
    _ITEM_COUNT_OPTION,
    *_FILTER_OPTIONS,
    click.option(  # no setting, since that of this name is about users
        "--measure",
        default="cosine",
        show_default=True,
        type=click.Choice(get_args(ItemMeasure)),
        help="How two items' holders are compared.",
    ),
    setting("--min-voters", "Offer no item that fewer users hold together with ITEM.", default=1),
)
popular_options = _options_of(
    PopularQuery,
    _ITEM_COUNT_OPTION,
    *_FILTER_OPTIONS,
    setting("--min-voters", "Offer no item that fewer users hold.", default=1),
)
