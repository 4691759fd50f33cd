"""One `dynsim run` process: five role threads, and a main one that keeps them in their groups."""

import contextlib
import functools
import logging
import threading
import time
from collections.abc import Callable

from dynsim.errors import DynsimError
from dynsim.kafka.admin import Admin
from dynsim.kafka.errors import Interrupted
from dynsim.kafka.membership import Membership
from dynsim.service.roles.coordinator.coordinator import Coordinator
from dynsim.service.roles.joiner.joiner import Joiner
from dynsim.service.roles.owner.owner import Owner
from dynsim.service.roles.router.router import Router
from dynsim.service.roles.watcher.watcher import Watcher
from dynsim.service.runtime.http import StatusServer
from dynsim.service.runtime.loop import Context, Loop, Role, Stopping
from dynsim.service.runtime.metrics import Metrics
from dynsim.service.runtime.monitor import Monitor
from dynsim.service.runtime.startup import open_app
from dynsim.service.runtime.upgrade import announce_format
from dynsim.service.settings import WorkerSettings
from dynsim.service.state.erasure import ErasedEvents
from dynsim.service.state.manifest import Manifest
from dynsim.service.state.store import Store
from dynsim.service.topics import Topics

log = logging.getLogger(__name__)

STUCK_SECONDS = 300
_SECONDS_TO_FINISH = 20
_SECONDS_TO_LEAVE = 5
_SECONDS_TO_CONNECT = 3
_POLL_SECONDS = 0.05


def roles_of(topics: Topics, store: Store) -> list[tuple[str, list[str], Callable[[Loop], Role]]]:
    """Each role's name, the topics whose partitions it is given, and what makes it."""
    return [
        ("router", list(topics.events), Router),
        ("owner", [topics.updates], functools.partial(Owner, store=store)),
        ("coordinator", [topics.results], Coordinator),
        ("joiner", [topics.tasks], Joiner),
        ("watcher", [topics.updates], Watcher),
    ]


class Worker:
    """`at_step` is called at each point where a crash matters, so that tests can cause one."""

    def __init__(
        self, settings: WorkerSettings, at_step: Callable[[str], None] = lambda step: None
    ) -> None:
        self._settings, self._at_step = settings, at_step
        self._metrics = Metrics()
        self._metrics.ready.set_function(lambda: not self.why_not_ready())
        self._stop = threading.Event()
        self._stop_requested = False
        self._loops: list[Loop] = []
        self._memberships: list[Membership] = []
        self._threads: list[threading.Thread] = []
        self._failure: BaseException | None = None

    def request_stop(self) -> None:
        """Safe in a signal handler, as it takes no lock."""
        self._stop_requested = True

    @property
    def left_threads(self) -> bool:
        """Whether some thread is still inside a Kafka call, as when the broker is away."""
        return any(thread.is_alive() for thread in self._threads)

    def why_not_alive(self) -> str | None:
        late = [
            loop.name for loop in self._loops if time.monotonic() - loop.turned_at > STUCK_SECONDS
        ]
        return f"stuck for {STUCK_SECONDS} s: {', '.join(late)}" if late else None

    def why_not_ready(self) -> str | None:
        if self._stop_requested or not self._loops:
            return "stopping" if self._stop_requested else "starting"
        waiting = [loop.name for loop in self._loops if not loop.ready]
        return f"joining or restoring: {', '.join(waiting)}" if waiting else None

    def run(self) -> None:
        """Returns after a clean stop. Raises whatever else ended the worker."""
        settings = self._settings
        store = Store(settings.state_dir)
        self._metrics.store_failed.set_function(lambda: store.failed)
        if settings.http_address:
            probes = (self.why_not_alive, self.why_not_ready)
            server = StatusServer(settings.http_address, self._metrics.registry, *probes)
            log.info("serving http://%s:%d/metrics", *server.server_address[:2])
        admin = Admin(settings.app.connection, stop=self._stop)
        with contextlib.suppress(Stopping):
            manifest, erased = self._open_app(admin)
            store.open(settings.app.topics.app_id, manifest)
            context = Context(
                settings, manifest, erased, admin, self._metrics, self._stop, self._at_step
            )
            self._start_roles(context, store)
            self._supervise()
        if not self.left_threads:
            store.close()
        if self._failure:
            raise self._failure
        log.info("stopped")

    def _check_stop(self) -> None:
        if self._stop_requested:
            raise Stopping

    def _open_app(self, admin: Admin) -> tuple[Manifest, ErasedEvents]:
        while True:
            self._check_stop()
            try:
                admin.wait_for_broker(_SECONDS_TO_CONNECT)
                return open_app(self._settings, admin, self._check_stop)
            except Interrupted as error:
                log.warning("waiting to start: %s", error)
                time.sleep(0.5)

    def _start_roles(self, context: Context, store: Store) -> None:
        topics = self._settings.app.topics
        name = self._settings.instance_id or store.worker_name()
        roles = roles_of(topics, store)
        self._memberships = [
            announce_format(self._settings.app, name, static=self._settings.instance_id is not None)
        ]
        self._loops = [Loop(role, reads, name, context) for role, reads, _ in roles]
        self._memberships += [loop.membership for loop in self._loops]
        log.info(
            "worker %s of app %s, with %d shards", name, topics.app_id, context.manifest.shards
        )
        for loop, (_, _, make_role) in zip(self._loops, roles, strict=True):
            self._start_thread(loop.name, functools.partial(loop.run, make_role))
        # A watcher reads the owners' topic too, and its lag has a metric of its own.
        lagging = [loop for loop in self._loops if loop.name != "watcher"]
        self._start_thread("monitor", Monitor(context, lagging).run)

    def _start_thread(self, name: str, work: Callable[[], None]) -> None:
        thread = threading.Thread(
            target=self._stopping_on_failure, args=[work], name=name, daemon=True
        )
        self._threads.append(thread)
        thread.start()

    def _stopping_on_failure(self, work: Callable[[], None]) -> None:
        try:
            work()
        except BaseException as error:
            self._failure = self._failure or error
            self._stop_requested = True

    def _poll_groups(self) -> None:
        for membership in self._memberships:
            with contextlib.suppress(Interrupted):
                membership.poll()
        if problem := self.why_not_alive():
            raise DynsimError(f"{problem}; stopping, so that another worker takes over")

    def _supervise(self) -> None:
        was_ready = False
        while not self._stop_requested:
            self._stopping_on_failure(self._poll_groups)
            if not was_ready and (was_ready := not self.why_not_ready()):
                log.info("ready")
            time.sleep(_POLL_SECONDS)
        self._stop.set()
        deadline = time.monotonic() + _SECONDS_TO_FINISH
        while self.left_threads and time.monotonic() < deadline:
            self._stopping_on_failure(self._poll_groups)
            time.sleep(_POLL_SECONDS)
        if not self.left_threads:
            for membership in self._memberships:
                self._start_thread("leave", membership.close)
            deadline = time.monotonic() + _SECONDS_TO_LEAVE
            for thread in self._threads:
                thread.join(max(deadline - time.monotonic(), 0))
