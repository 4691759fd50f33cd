"""Each question is two commands: `dynsim NAME FILE`, and `dynsim query NAME` for a running app."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeGuard

import click
import msgspec

from dynsim.cli import options, query_options
from dynsim.cli.answers import Output, print_answer, print_everyones
from dynsim.cli.help import Command
from dynsim.cli.inputs import Loaded, Source, read_items_file
from dynsim.cli.progress import advancing, awaiting, working
from dynsim.cli.settings import F, config_option
from dynsim.core.engine import Progress
from dynsim.core.queries import PopularQuery, Query, RankingQuery, RecommendQuery
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.core.table_engine import TableEngine
from dynsim.errors import InputError, excerpt
from dynsim.formats.files import FileOptions
from dynsim.formats.files.options import ItemFields
from dynsim.formats.mapping import FieldMapping
from dynsim.service.client import Client

log = logging.getLogger(__name__)

_FILES = (
    "FILE is CSV, TSV, an edge list, JSON, Parquet, Arrow, Excel, Matrix Market or a saved index, "
    "compressed or not. It may be a folder of such files, or - for standard input."
)


class _Question(NamedTuple):
    name: str
    sought: str
    options: Callable[[Any], Any]
    help: str
    needs_items: bool = False
    ranks_items: bool = False
    help_for_files: str = ""


_QUESTIONS = (
    _Question(
        "pairs", "pairs", query_options.pairs_options, "Find all pairs at or above a threshold."
    ),
    _Question(
        "neighbors",
        "neighbors",
        query_options.neighbors_options,
        "Find the users most like USER, each user, or some items.\n\n"
        "With neither --top-k nor --threshold, it finds 10.",
    ),
    _Question("compare", "sizes", query_options.compare_options, "Compare two or more users."),
    _Question(
        "recommend",
        "recommendations",
        query_options.recommend_options,
        "Recommend items to USER, to each user, or to go with some items.",
        needs_items=True,
        ranks_items=True,
        help_for_files=" With --undirected, USER is an item too, and is never offered.",
    ),
    _Question(
        "similar-items",
        "items",
        query_options.similar_items_options,
        "Find the items that go with ITEM.",
        needs_items=True,
        ranks_items=True,
    ),
    _Question(
        "popular",
        "items",
        query_options.popular_options,
        "Find the items that most users hold.",
        needs_items=True,
        ranks_items=True,
    ),
    _Question(
        "items", "items", query_options.items_options, "List the items that USER holds.", True
    ),
)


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


def describing_options(command: F) -> F:
    """More options that `load_index` takes."""
    return options.items_file_option(options.item_field_options(command))


def load_index(
    file: str,
    inputs: tuple[str, ...],
    mapping: FieldMapping,
    file_options: FileOptions,
    items_file: str | None = None,
    item_fields: ItemFields | None = None,
    **settings: Any,
) -> Loaded:
    """The items file is read first, as it is the quicker to show a slip."""
    described = []
    if items_file and item_fields:
        if items_file == "-" and "-" in (file, *inputs):
            raise InputError("standard input can be read only once")
        how = FileOptions(
            file_options.encoding,
            raw_ids=file_options.raw_ids,
            skip_bad_rows=file_options.skip_bad_rows,
        )
        described = read_items_file(items_file, item_fields, how, mapping.item_field)
    elif item_fields not in (None, ItemFields()):
        log.warning("the flags for reading items have no effect without --items-file")
    loaded = Source([file, *inputs], mapping, file_options).index(**settings)
    if described:
        loaded.engine.describe_all(described)
        unheld = loaded.engine.popular(1, only=[row.item for row in described]).unknown_items
        if len(unheld) == len(described):
            log.warning(
                "%s: nobody holds any of its items, such as %s; check --item-id-field",
                items_file,
                excerpt(described[0].item),
            )
    return loaded


def _is_for_everyone(asked: Query[Any]) -> TypeGuard[RecommendQuery]:
    return isinstance(asked, RecommendQuery) and asked.user is None and not asked.items


def _one_by_one(
    asked: RecommendQuery, loaded: Loaded, progress: Progress
) -> Iterator[tuple[str, Recommendations]]:
    for done, user in enumerate(users := loaded.engine.users(), 1):
        yield user, loaded.ask(msgspec.structs.replace(asked, user=user))
        progress(done / len(users))


def _recommend_to_everyone(
    asked: RecommendQuery, index: TableEngine, output: Output, graph: Loaded | None = None
) -> None:
    """A bar would be drawn among rows that go to the terminal."""
    is_silent = output.path is None and sys.stdout.isatty()
    with nullcontext(lambda share: None) if is_silent else awaiting("Recommending") as report:
        found = (
            _one_by_one(asked, graph, report)
            if graph
            else index.recommend_to_everyone(asked, report)
        )
        print_everyones(asked, found, output, has_titles=index.has_titles)


def _warn_of_idle_tags(asked: Query[Any], index: TableEngine) -> None:
    for tag in (asked.tags if isinstance(asked, RankingQuery) else None) or ():
        if not index.ask(PopularQuery(top_k=1, tags=[tag])):
            log.warning(
                "no item that can be offered has the tag %s; tags come from --items-file",
                excerpt(tag),
            )


def _for_a_file(question: _Question) -> click.Command:
    saved = " A saved index must have been made with keep_items." * question.needs_items
    text = f"{question.help}\n\n{_FILES}{saved}{question.help_for_files}"

    def command(asked: Query[Any], output: Output, **indexing: Any) -> None:
        loaded = load_index(**indexing, keep_items=question.needs_items)
        _warn_of_idle_tags(asked, loaded.engine)
        if _is_for_everyone(asked):
            graph = loaded if loaded.undirected else None
            _recommend_to_everyone(loaded.as_in_the_files(asked), loaded.engine, output, graph)
            return
        with advancing(f"Finding {question.sought}") as report:
            found = loaded.ask(asked, progress=report)
        print_answer(asked, found, output)

    command = indexing_options(describing_options(command) if question.ranks_items else command)
    command = click.argument("file")(question.options(options.output_option(command)))
    return click.command(question.name, Command, help=text)(command)


def _for_an_app(question: _Question) -> click.Command:
    text = question.help + "\n\nThe app must run with --keep-items." * question.needs_items

    @click.command(question.name, Command, help=text)
    @question.options
    @options.output_option
    @options.client_options
    @config_option
    def command(asked: Query[Any], output: Output, client: Client) -> None:
        if _is_for_everyone(asked):
            with working("Copying the app"):
                replica = client.replica()
            _recommend_to_everyone(asked, replica, output)
            return
        with awaiting(f"Waiting for {question.sought}") as report:
            found = client.ask(asked, progress=report)
        print_answer(asked, found, output)

    return command


file_commands = list(map(_for_a_file, _QUESTIONS))
query = click.Group(
    "query", list(map(_for_an_app, _QUESTIONS)), help="Ask a running app, and print its answer."
)
