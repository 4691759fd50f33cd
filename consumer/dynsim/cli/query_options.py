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
    Query,
    RecommendQuery,
    make_query,
)
from dynsim.core.queries.recommend import DEFAULT_RECOMMENDATIONS
from dynsim.core.recommend.model import RIDGE, ModelName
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


def _item_option(purpose: str) -> Callable[[F], F]:
    meaning = f"{purpose} these items, in place of USER. Repeat it for each."
    return click.option("--item", "items", multiple=True, metavar="ITEM", help=meaning)


def _neighbors(
    user: str | None, everyone: bool, items: tuple[str, ...], **fields: Any
) -> Query[Any]:
    if (user is not None) + everyone + bool(items) != 1:
        raise click.UsageError("Say whose neighbors to find, with one of USER, --all and --item.")
    if everyone:
        return make_query(AllNeighborsQuery, fields)
    return make_query(NeighborsQuery, {"user": user, "items": items or None} | fields)


def _recommend(user: str | None, items: tuple[str, ...], **fields: Any) -> RecommendQuery:
    if (user is not None) == bool(items):
        raise click.UsageError("Say whom to recommend to, with either USER or --item.")
    return make_query(RecommendQuery, {"user": user, "items": items or None} | fields)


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
    _item_option("Find the users most like"),
    *_search_options(threshold_required=False),
)
recommend_options = bundle(
    "asked",
    _recommend,
    click.argument("user", required=False),
    _item_option("Recommend to anyone who holds"),
    click.option(
        "--exclude", multiple=True, metavar="ITEM", help="Leave this item out. It may be repeated."
    ),
    setting(
        "--model",
        "How the neighbors are weighed.  [default: ridge]",
        type=click.Choice(get_args(ModelName)),
    ),
    *RANKING_OPTIONS,
)
