"""Runs a query on one table, as the coordinator runs it on many shards."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from dynsim.core.events import EventBatch
from dynsim.core.queries.protocol import Ask, KeepLists, Reply, Rows, Run
from dynsim.core.table import Table
from dynsim.errors import InputError

Progress = Callable[[float], object]


def run_on_table(
    run: Run,
    table: Table,
    lock: AbstractContextManager[object],
    threads: int,
    progress: Progress | None = None,
) -> Iterator[Rows]:
    """Steps that follow each other see one state. A join works on a copy, without the lock."""
    while run.step:
        with lock:
            table.settle()
            while isinstance(run.step, Ask):
                _serve(run, run.step, table)
            if isinstance(run.step, KeepLists):
                raise InputError("an index has no topic to keep lists in; call its watch method")
            join = table.join(run.step.search, threads) if run.step else None
            users = table.user_count()
        if join:
            run.merge(Reply(users))
            while not join.finished and not run.outcome.truncated:
                run.merge(Reply(pairs=join.next_part()))
                if progress:
                    progress(join.progress)
            run.next_step()
    while run.rows:
        yield run.rows.popleft()


def _serve(run: Run, step: Ask, table: Table) -> None:
    reply = step.request.serve(table, run.room)
    if erased := step.request.erased_users:
        table.apply(EventBatch.clearing(erased))
    reply.users = table.user_count()
    run.merge(reply)
    run.next_step()


def parts_of(rows: Rows) -> Iterator[Sequence[Any]]:
    while len(rows):
        yield rows.take(len(rows))
