"""A thread that keeps a replica of an app, through outages and resets."""

import contextlib
import logging
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from dynsim.core.queries import Query
from dynsim.errors import DynsimError, InputError, StateError
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted, OffsetGone, Unsupported
from dynsim.kafka.membership import Membership
from dynsim.service.replica import Replica
from dynsim.service.runtime.loop import Stopping
from dynsim.service.runtime.upgrade import SERVER_PREFIX, announce_format
from dynsim.service.serving.freshness import Freshness
from dynsim.service.settings import App
from dynsim.service.state.connecting import started
from dynsim.service.state.event_form import EventForm
from dynsim.service.state.manifest import Manifest, ManifestTopic

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_PROBES, _SECONDS_BETWEEN_LOOKS, _SECONDS_BETWEEN_WARNINGS = 0.5, 5, 30
_SECONDS_IDLE, _SECONDS_WHILE_AWAITED, _SECONDS_AFTER_TROUBLE = 0.02, 0.002, 0.5
_SECONDS_OF_RETRIES, _SECONDS_TO_STOP = 5, 3


class Follower:
    """`assumed` is the form of events if the workers announce none.

    `on_form` hears of each form, and whether it was announced. Before the first load, it may raise.
    """

    def __init__(
        self,
        app: App,
        assumed: EventForm,
        on_form: Callable[[EventForm, bool], None] | None = None,
    ) -> None:
        self._app, self._assumed, self._on_form = app, assumed, on_form
        self._stop, self._thread = threading.Event(), threading.Thread(name="follower", daemon=True)
        self._admin = Admin(app.connection, _SECONDS_OF_RETRIES, self._stop)
        self._replica: Replica | None = None
        self._membership: Membership | None = None
        self._form: EventForm | None = None
        self._problem, self._has_served = "it is starting", False
        self._found_no_room_at = -math.inf
        self._whole_at = time.monotonic()  # it has every event from before this
        self._dealing = threading.Lock()
        self._waiting = deque[tuple[float, Future[None]]]()
        self._looked_at = self._warned_at = self._polled_at = self._wanted_at = -math.inf
        self.failure: BaseException | None = None

    def start(self, on_failure: Callable[[], None]) -> None:
        def run() -> None:
            try:
                with contextlib.suppress(Stopping):
                    self._run()
            except BaseException as error:
                self.failure = error
                on_failure()

        self._thread = threading.Thread(target=run, name="follower", daemon=True)
        self._thread.start()

    def stop(self) -> bool:
        """False if its thread is still in a call to Kafka."""
        self._stop.set()
        self._thread.join(_SECONDS_TO_STOP)
        return not self._thread.is_alive()

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def index(self) -> Replica:
        if (replica := self._replica) is None:
            raise DynsimError(f"the server is not ready: {self._problem}")
        return replica

    def ask(self, query: Query[Any]) -> Any:
        return self.index().ask(query)

    def lag_seconds(self) -> float:
        return time.monotonic() - self._whole_at

    def catching_up(self) -> Future[None]:
        with contextlib.suppress(IndexError), self._dealing:
            while self._waiting[0][1].cancelled():
                self._waiting.popleft()
        self._wanted_at = time.monotonic()
        self._waiting.append((self._wanted_at, done := Future[None]()))
        return done

    def _run(self) -> None:
        """Trouble that needs an operator ends it only before it has first served."""
        while True:
            self._check()
            try:
                self._admin.wait_for_broker(_SECONDS_OF_RETRIES)
                if manifest := self._find_the_app():
                    self._keep_a_replica(manifest)
            except DynsimError as error:
                may_pass = isinstance(error, Interrupted | Unsupported)
                if not (self._has_served or may_pass):
                    raise
                self._note(str(error))
            self._stop.wait(_SECONDS_AFTER_TROUBLE)

    def _find_the_app(self) -> Manifest | None:
        manifest = ManifestTopic(self._app, self._admin, self._check).manifest()
        try:
            return started(self._app, self._admin, manifest)
        except DynsimError as absence:
            self._note(str(absence))
            return None

    def _keep_a_replica(self, manifest: Manifest) -> None:
        self._problem, began = "it is loading the app", time.monotonic()
        with contextlib.ExitStack() as stack:
            self._membership = announce_format(self._app, SERVER_PREFIX + uuid.uuid4().hex[:8])
            stack.callback(self._leave_the_group)
            replica = Replica(self._app, threads=1, admin=self._admin, manifest=manifest)
            stack.callback(replica.close)
            stack.callback(setattr, self, "_replica", None)
            self._look_at_the_form(manifest)
            deque(replica.catching_up(self._check), maxlen=0)
            self._keep_warm(replica)
            while True:
                try:
                    with contextlib.closing(
                        Freshness(self._app, self._admin, replica, self._check)
                    ) as freshness:
                        if self._replica is None:
                            self._whole_at = freshness.estimate(self._topics)
                            deque(replica.catching_up(self._check), maxlen=0)
                            self._replica, self._has_served = replica, True
                            log.info(
                                "ready, with %s users after %.1f s",
                                f"{len(replica):,}",
                                time.monotonic() - began,
                            )
                        self._follow(replica, freshness, manifest)
                except DynsimError as error:
                    is_lost = isinstance(error, StateError) and not isinstance(error, OffsetGone)
                    if is_lost or self._replica is None:
                        raise
                    self._note(f"the answers fall behind for now: {error}")
                    replica.follow(_SECONDS_AFTER_TROUBLE)  # which notices a reset
                    self._stop.wait(_SECONDS_AFTER_TROUBLE)

    def _follow(self, replica: Replica, freshness: Freshness, manifest: Manifest) -> None:
        while True:
            self._check()
            replica.follow(_SECONDS_WHILE_AWAITED if self._waiting else _SECONDS_IDLE)
            self._keep_warm(replica)
            if time.monotonic() - self._looked_at > _SECONDS_BETWEEN_LOOKS:
                self._look_at_the_form(manifest)
            due = max(self._wanted_at, time.monotonic() - _SECONDS_BETWEEN_PROBES)
            if (proved := freshness.advance(self._topics, due)) > -math.inf:
                self._whole_at = proved
                self._release_those_before(proved)

    def _keep_warm(self, replica: Replica) -> None:
        is_due = time.monotonic() - self._found_no_room_at > _SECONDS_BETWEEN_WARNINGS
        if is_due and not replica.warm_up_if_it_fits():
            self._found_no_room_at = time.monotonic()

    def _release_those_before(self, moment: float) -> None:
        with self._dealing:
            while self._waiting and self._waiting[0][0] <= moment:
                if (done := self._waiting.popleft()[1]).set_running_or_notify_cancel():
                    done.set_result(None)

    @property
    def _topics(self) -> tuple[str, ...]:
        return (self._form or self._assumed).topics

    def _look_at_the_form(self, manifest: Manifest) -> None:
        announced = EventForm.announced(self._app, self._admin)
        form = announced or self._form or self._assumed
        if not announced and (unread := set(form.topics) - manifest.topic_ids.keys()):
            raise InputError(
                f"the app does not read {min(unread)}; give the workers' --events-topic"
            )
        if self._on_form and form != self._form:
            self._on_form(form, announced is not None)
        before, self._form, self._looked_at = self._form, form, time.monotonic()
        if before and before.items_topic != form.items_topic:
            raise StateError("the workers name another --items-topic, so it loads the app again")

    def _check(self) -> None:
        if self._stop.is_set():
            raise Stopping
        if self._membership and time.monotonic() - self._polled_at > _SECONDS_BETWEEN_PROBES:
            self._polled_at = time.monotonic()
            self._admin.poll()
            self._membership.poll()

    def _leave_the_group(self) -> None:
        membership, self._membership = self._membership, None
        if membership:
            membership.close()

    def _note(self, problem: str) -> None:
        if (
            problem != self._problem
            or time.monotonic() - self._warned_at > _SECONDS_BETWEEN_WARNINGS
        ):
            self._warned_at = time.monotonic()
            log.warning("%s", problem)
        self._problem = problem
