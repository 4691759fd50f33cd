"""Each question is two commands: `dynsim NAME FILE`, and `dynsim query NAME` for a running app."""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

from dynsim.cli import options, query_options
from dynsim.cli.answers import print_answer
from dynsim.cli.help import Command
from dynsim.cli.inputs import Loaded, Source
from dynsim.cli.progress import advancing, awaiting
from dynsim.cli.settings import F, config_option
from dynsim.core.queries import Query, RecommendQuery
from dynsim.formats.files import FileOptions
from dynsim.formats.mapping import FieldMapping
from dynsim.formats.output import OutputFormat
from dynsim.service.client import Client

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
        "Recommend items to USER, or to go with some items.",
        needs_items=True,
        help_for_files=" With --undirected, USER is an item too, and is never offered.",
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


def load_index(
    file: str,
    inputs: tuple[str, ...],
    mapping: FieldMapping,
    file_options: FileOptions,
    **settings: Any,
) -> Loaded:
    return Source([file, *inputs], mapping, file_options).index(**settings)


def _for_a_file(question: _Question) -> click.Command:
    saved = " A saved index must have been made with keep_items." * question.needs_items
    text = f"{question.help}\n\n{_FILES}{saved}{question.help_for_files}"

    @click.command(question.name, Command, help=text)
    @click.argument("file")
    @question.options
    @options.output_option
    @indexing_options
    def command(asked: Query[Any], output_format: OutputFormat, **indexing: Any) -> None:
        if isinstance(asked, RecommendQuery) and asked.user and indexing["file_options"].undirected:
            asked.exclude = [*(asked.exclude or ()), asked.user]
        index = load_index(**indexing, keep_items=question.needs_items)
        with advancing(f"Finding {question.sought}") as report:
            found = index.ask(asked, progress=report)
        print_answer(asked, found, output_format)

    return command


def _for_an_app(question: _Question) -> click.Command:
    text = question.help + "\n\nThe app must run with --keep-items." * question.needs_items

    @click.command(question.name, Command, help=text)
    @question.options
    @options.output_option
    @options.client_options
    @config_option
    def command(asked: Query[Any], output_format: OutputFormat, client: Client) -> None:
        with awaiting(f"Waiting for {question.sought}") as report:
            found = client.ask(asked, progress=report)
        print_answer(asked, found, output_format)

    return command


file_commands = list(map(_for_a_file, _QUESTIONS))
query = click.Group(
    "query", list(map(_for_an_app, _QUESTIONS)), help="Ask a running app, and print its answer."
)
