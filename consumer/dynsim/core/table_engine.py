"""Answers queries from a table in this process, whatever fills that table."""

import itertools
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, BinaryIO

from dynsim.core.comparison import Comparer
from dynsim.core.config import whole_number
from dynsim.core.engine import Engine, Id, Progress
from dynsim.core.events import EventBatch
from dynsim.core.index_file import PATHS, Header, binary, replacing, write_index
from dynsim.core.input.ids import clean_id
from dynsim.core.input.times import DEFAULT_FUTURE_MARGIN, parse_duration
from dynsim.core.locks import fork_safe_lock
from dynsim.core.native import Array, guarding_memory, lib
from dynsim.core.queries import CompareQuery, RecommendQuery, WatchQuery
from dynsim.core.queries.protocol import Ask, Consult, KeepLists, Query, Reply, Result, Rows, Run
from dynsim.core.recommend.answering import answers
from dynsim.core.recommend.descriptions import Description
from dynsim.core.recommend.question import Question
from dynsim.core.recommend.recommendations import Recommendations
from dynsim.core.recommend.recommender import Recommender
from dynsim.core.table import Table, Usage
from dynsim.core.watch import TableWatch, Watch
from dynsim.errors import InputError

log = logging.getLogger(__name__)

_SAVED_PART_BYTES = 1 << 22
_MOST_USERS_PER_PART, _MOST_USERS_TO_FILL = 2000, 200


def usable_threads(wanted: int | None) -> int:
    """Checks a thread count. None means one for each core that this process may use, up to 8."""
    if wanted is not None:
        return whole_number("threads", wanted, 1, lib.DS_MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


class TableEngine(Engine):
    """The base of `SimilarityIndex` and `Replica`. Threads may share one."""

    def __init__(self, table: Table, threads: int | None) -> None:
        self.config, self.threads = table.config, usable_threads(threads)
        self._table, self._lock = table, fork_safe_lock()
        self._future_margin = parse_duration(DEFAULT_FUTURE_MARGIN)
        self._proactive_threshold: float | None = None

    def ask(self, query: Query[Result], *, progress: Progress | None = None) -> Result:
        """During a search of all users, it calls `progress` with the share that is done."""
        query.check(self.config)
        with self._lock:
            if (answer := query.at_once(self._settled())) is not None:
                return answer
        run = Run(query, self.config)
        parts = itertools.chain.from_iterable(map(_parts_of, self._rows(run, progress)))
        return query.result(parts, run.outcome)

    def recommend_to_everyone(
        self, query: RecommendQuery, progress: Progress | None = None
    ) -> Iterator[tuple[str, Recommendations]]:
        query.check(self.config)
        found = self.recommend_each(sorted(self._all_users()), query.question(), progress)
        return (each for each in found if not each[1].unknown_users)

    def recommend_each(
        self, users: list[str], question: Question, progress: Progress | None = None
    ) -> Iterator[tuple[str, Recommendations]]:
        """It locks for a few users at a time."""
        done, own = 0, Recommender(self.threads) if len(users) > 1 else None
        most = _MOST_USERS_TO_FILL if question.fallback else _MOST_USERS_PER_PART
        while asked := users[done : done + most]:
            with self._lock:
                found = answers(self._settled(), question, asked, own)
            yield from zip(asked, found, strict=False)
            done += len(found)
            if progress:
                progress(done / len(users))

    def description(self, item: Id) -> Description | None:
        """What `describe` last said of the item."""
        with self._lock:
            return self._readable().descriptions.get(clean_id(item, "item"))

    @property
    def has_titles(self) -> bool:
        with self._lock:
            return bool(self._readable().descriptions.counts().titles)

    def warm_up(self) -> None:
        """Does now what the next `neighbors` would have to, such as building the posting lists."""
        with self._lock:
            (table := self._settled()).keep_steady()
            table.prepare_lists()

    def warm_up_if_it_fits(self) -> bool:
        """For a server, which can still answer other questions if the lists do not fit."""
        try:
            with guarding_memory():
                self.warm_up()
        except MemoryError:
            log.warning("there is no memory for the posting lists, so neighbors may fail")
            return False
        return True

    def usage(self) -> Usage:
        """The memory that the index holds, and the state of its sketches' rows."""
        with self._lock:
            return self._settled().usage()

    def __len__(self) -> int:
        with self._lock:
            return self._settled().user_count()

    def __contains__(self, user: Id) -> bool:
        with self._lock:
            return bool(self._settled().sample(clean_id(user, "user")))

    def save(self, path: str | os.PathLike[str] | BinaryIO) -> None:
        """Writes the index and its settings to one file, which may be an open one."""
        opened = (
            replacing(Path(os.fsdecode(path)))
            if isinstance(path, PATHS)
            else nullcontext(binary(path, "write"))
        )
        with self._lock, opened as file:
            self._write(file)

    def _write(self, file: BinaryIO) -> None:
        table = self._readable()
        now = table.counts().clock
        header = Header(self.config, now, self._future_margin, self._proactive_threshold)
        described = table.descriptions.export() if table.descriptions.counts().items else None
        write_index(file, header, table.export_all(_SAVED_PART_BYTES), described)

    def _rows(self, run: Run, progress: Progress | None = None) -> Iterator[Rows]:
        """Does for one table what the coordinator does for many shards.

        Steps that follow each other see one state. A join works on a copy, without the lock.
        """
        while run.step:
            with self._lock:
                table = self._settled()
                while isinstance(run.step, Ask):
                    _serve(run, run.step, table)
                if isinstance(run.step, KeepLists):
                    raise InputError(
                        "an index has no topic to keep lists in; call its watch method"
                    )
                assert not isinstance(run.step, Consult), "only batches consult"
                join = table.join(run.step.search, self.threads) if run.step else None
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

    def _all_users(self) -> list[str]:
        with self._lock:
            return self._settled().names()

    def _watch(self, query: WatchQuery) -> Watch:
        return TableWatch(self._settled, self._lock, query.search())

    def _distances(self, query: CompareQuery) -> Array:
        """It makes no rows, which for thousands of users would take gigabytes."""
        (comparer,) = self._rows(Run(query, self.config))
        assert isinstance(comparer, Comparer)
        return comparer.distances()

    def _settled(self) -> Table:
        (table := self._readable()).settle()
        return table

    def _readable(self) -> Table:
        """Every read comes this way, so that a subclass can refuse it."""
        return self._table


def _serve(run: Run, step: Ask, table: Table) -> None:
    reply = step.request.serve(table, run.room)
    if erased := step.request.erased_users:
        table.apply(EventBatch.clearing(erased))
    reply.users = table.user_count()
    run.merge(reply)
    run.next_step()


def _parts_of(rows: Rows) -> Iterator[Sequence[Any]]:
    while len(rows):
        yield rows.take(len(rows))
