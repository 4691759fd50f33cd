"""Follows a long query's progress in the journal, for a client that waits for it."""

import logging
import math
import time

from dynsim.core.engine import Progress
from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.service.settings import App
from dynsim.service.state.journal import Journal

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LOOKS = 0.5


class ProgressWatch:
    """A quick query ends before the first look. If the journal cannot be read, it gives up."""

    def __init__(self, app: App, admin: Admin, query_id: str, report: Progress | None) -> None:
        self._app, self._admin, self._query_id, self._report = app, admin, query_id, report
        self._journal: Journal | None = None
        self._due_at = time.monotonic() + _SECONDS_BETWEEN_LOOKS

    def look(self) -> None:
        if not self._report or time.monotonic() < self._due_at:
            return
        self._due_at = time.monotonic() + _SECONDS_BETWEEN_LOOKS
        try:
            share = self._share()
        except DynsimError as error:
            log.debug("cannot follow the query's progress: %s", error)
            self._due_at = math.inf
        else:
            if share is not None:
                self._report(share)

    def close(self) -> None:
        if self._journal:
            self._journal.close()

    def _share(self) -> float | None:
        if self._journal is None:
            self._journal = Journal(self._app, self._admin)
            self._journal.follow_from_end()
        while self._journal.poll():
            continue
        entries = (each for each in self._journal.queries() if each.query_id == self._query_id)
        return next((each.join.progress for each in entries if each.join), None)
