"""The commands that answer from a file, with no Kafka."""

from collections.abc import Callable
from typing import Any

import click

from dynsim.cli import options
from dynsim.cli.answers import print_comparisons, print_items, print_pairs, print_recommendations
from dynsim.cli.help import Command
from dynsim.cli.inputs import Loaded, Source
from dynsim.cli.progress import advancing
from dynsim.cli.settings import F, config_option
from dynsim.core.pairs import Pairs
from dynsim.core.queries import (
    CompareQuery,
    ItemsQuery,
    PairsQuery,
    RecommendQuery,
    SearchQuery,
    make_query,
)
from dynsim.formats.files import FileOptions
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.output import OutputFormat


def indexing_options(command: F) -> F:
    """The options that `load_index` takes."""
    groups: list[Callable[[F], F]] = [
        options.field_options,
        options.input_option,
        options.file_options,
        options.sketch_options,
        options.future_margin_option,
        options.proactive_option,
        options.threads_option,
        config_option,
    ]
    for group in reversed(groups):
        command = group(command)
    return command


def load_index(
    file: str,
    inputs: tuple[str, ...],
    mapping: FieldMapping,
    file_options: FileOptions,
    **settings: Any,
) -> Loaded:
    return Source([file, *inputs], mapping, file_options).index(**settings)


def _search(index: Loaded, query: SearchQuery, doing: str) -> Pairs:
    with advancing(doing) as report:
        return index.ask(query, progress=report)


@click.command(cls=Command)
@click.argument("file")
@options.search_options(threshold_required=True)
@options.output_option
@indexing_options
def pairs(fields: dict[str, Any], output_format: OutputFormat, **indexing: Any) -> None:
    """Find the similar pairs in a file of events.

    FILE is CSV, TSV, an edge list, JSON, Parquet, Arrow, Excel, Matrix Market or a saved index,
    compressed or not. It may be a folder of such files, or - for standard input.
    """
    query = make_query(PairsQuery, fields)  # a bad query should not wait for a long file
    print_pairs(_search(load_index(**indexing), query, "Finding pairs"), output_format)


@click.command(cls=Command)
@click.argument("file")
@options.neighbors_of
@options.search_options(threshold_required=False)
@options.output_option
@indexing_options
def neighbors(
    query_of: options.NeighborsOf,
    fields: dict[str, Any],
    output_format: OutputFormat,
    **indexing: Any,
) -> None:
    """Find the users in a file who are most like USER, each user, or some items.

    With neither --top-k nor --threshold, it finds 10.
    """
    query = query_of(fields)
    print_pairs(_search(load_index(**indexing), query, "Finding neighbors"), output_format)


@click.command(cls=Command)
@click.argument("file")
@click.argument("users", nargs=-1, required=True)
@options.measure_options
@options.output_option
@indexing_options
def compare(
    users: tuple[str, ...], fields: dict[str, Any], output_format: OutputFormat, **indexing: Any
) -> None:
    """Compare two or more users in a file."""
    query = make_query(CompareQuery, {"users": users, **fields})
    print_comparisons(load_index(**indexing).ask(query), output_format)


@click.command(cls=Command)
@click.argument("file")
@options.recommend_options
@options.output_option
@indexing_options
def recommend(asked: RecommendQuery, output_format: OutputFormat, **indexing: Any) -> None:
    """Recommend items from a file to USER, or to go with some items.

    FILE is any that `dynsim pairs` reads. A saved index must have been made with keep_items. With
    --undirected, USER is an item too, and is never offered.
    """
    if asked.user and indexing["file_options"].undirected:
        asked.exclude = [*(asked.exclude or ()), asked.user]
    print_recommendations(load_index(**indexing, keep_items=True).ask(asked), output_format)


@click.command(cls=Command)
@click.argument("file")
@click.argument("user")
@options.output_option
@indexing_options
def items(user: str, output_format: OutputFormat, **indexing: Any) -> None:
    """List the items that USER holds after a file's events.

    FILE is any that `dynsim pairs` reads. A saved index must have been made with keep_items.
    """
    query = make_query(ItemsQuery, {"user": user})
    print_items(user, load_index(**indexing, keep_items=True).ask(query), output_format)
