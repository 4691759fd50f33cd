"""`dynsim run`."""

import gc
import logging
import os
import signal
from pathlib import Path
from typing import Any, get_args

import click

from dynsim.cli import options
from dynsim.cli.help import Command
from dynsim.cli.settings import DurationType, bundle, config_option, setting
from dynsim.core.config import SketchConfig
from dynsim.core.input.times import format_duration
from dynsim.core.queries.pairs import plan_proactive
from dynsim.core.table_engine import usable_threads
from dynsim.errors import DynsimError
from dynsim.formats.answers import Encoding
from dynsim.service.settings import EventSettings, QuerySettings, WorkerSettings
from dynsim.service.topics import DEFAULT_SHARDS, MAX_SHARDS

log = logging.getLogger(__name__)


def _query_settings(threads: int | None, **given: Any) -> QuerySettings:
    plan_proactive(given["proactive_threshold"])  # refuses a bad one before anything starts
    return QuerySettings(
        timeout_ms=given["query_timeout"],
        max_queued=given["max_queued_queries"],
        block_bytes=given["block_bytes"],
        threads=usable_threads(threads),
        proactive_threshold=given["proactive_threshold"],
        answer_encoding=given["answer_format"],
    )


query_options = bundle(
    "queries",
    _query_settings,
    options.proactive_option,
    setting(
        "--query-timeout",
        "A query fails after this long.",
        default=format_duration(QuerySettings.timeout_ms),
        type=DurationType("1s", "1h"),
    ),
    setting(
        "--max-queued-queries",
        "Further queries fail at once.",
        default=QuerySettings.max_queued,
        type=click.IntRange(1),
    ),
    setting(
        "--block-bytes",
        "A join task holds two blocks of samples. The default follows the free memory.",
        type=click.IntRange(1),
    ),
    options.threads_option,
    setting(
        "--answer-format",
        "Of answers and live lists.",
        default="json",
        type=click.Choice(get_args(Encoding)),
    ),
)


def _worker_settings(given: dict[str, Any]) -> WorkerSettings:
    events = ("mapping", "schemas", "future_margin", "max_bad_share")
    port = given["http_port"]
    return WorkerSettings(
        app=given["app"],
        state_dir=given["state_dir"],
        sketch=SketchConfig.from_options(**given["sketch"], keep_items=given["keep_items"]),
        shards=given["shards"],
        events=EventSettings(*(given[name] for name in events)),
        queries=given["queries"],
        checkpoint_interval_ms=given["checkpoint_interval"],
        instance_id=given["instance_id"],
        http_address=None if port is None else (given["http_host"], port),
        scrub_interval_ms=given["scrub_interval"],
    )


@click.command(cls=Command)
@setting(
    "--state-dir",
    "This worker's own directory.",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
)
@setting(
    "--shards",
    f"The most workers that can share the users.  [default: {DEFAULT_SHARDS}]",
    type=click.IntRange(1, MAX_SHARDS),
)
@setting(
    "--http-port",
    "Serve /metrics, /healthz and /readyz; 0 takes any free port.",
    type=click.IntRange(0, 65535),
)
@setting("--http-host", "The address to serve on.", default="127.0.0.1")
@setting("--instance-id", "A stable name, so that a quick restart keeps its shards.")
@setting(
    "--checkpoint-interval",
    "Save changes within this time.",
    default=format_duration(WorkerSettings.checkpoint_interval_ms),
    type=DurationType("10ms", "1h"),
)
@setting(
    "--scrub-interval",
    "Take erased users off the disk within this time.",
    default=format_duration(WorkerSettings.scrub_interval_ms),
    type=DurationType("1s"),
)
@options.app_options
@options.field_and_key_options
@options.registry_options
@setting(
    "--max-bad-share",
    "Stop if over this share of the last 1,000 messages is bad.",
    default=EventSettings.max_bad_share,
    type=click.FloatRange(0, 1),
)
@options.sketch_options
@setting("--keep-items", "Keep the items' names too, for recommend and items.", is_flag=True)
@options.future_margin_option
@query_options
@options.log_options
@config_option
def run(**given: Any) -> None:
    """Run a worker. Start more with the same app id to scale out."""
    from dynsim.service.worker import Worker  # RocksDB and the metrics are slow to import

    given["start_logs"]()
    worker = Worker(_worker_settings(given))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: worker.request_stop())
    # Messages come and go by the million, and form no cycles.
    gc.freeze()
    gc.set_threshold(100_000)
    try:
        worker.run()
    except DynsimError as error:
        if not worker.left_threads:
            raise
        log.error("%s", error)
        os._exit(1)
    if worker.left_threads:
        os._exit(0)  # Python's own exit would destroy clients that those threads are still in
