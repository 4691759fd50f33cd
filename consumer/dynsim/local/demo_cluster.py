"""A broker with two workers and a server, for the demo."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from dynsim.errors import DynsimError
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted
from dynsim.local import processes
from dynsim.local.broker import Broker
from dynsim.local.demo import Say
from dynsim.local.demo_http import Caller
from dynsim.service.admin.status import list_workers
from dynsim.service.client import Client, connect, deadline_check
from dynsim.service.settings import App
from dynsim.service.topics import DEFAULT_SHARDS, Topics

_WORKERS = 2
_TIMEOUT_SECONDS = 120


@contextlib.contextmanager
def local_cluster(say: Say, *, serves: bool) -> Iterator[tuple[Client, Caller | None]]:
    with contextlib.ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dynsim-demo-")))
        say("Starting Apache Kafka...")
        broker = Broker(directory / "broker")
        cleanup.callback(broker.kill)
        broker.start()
        # The user's own settings are for some other cluster.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("DYNSIM_")}
        log, children = directory / "log", []

        def start(*words: str) -> None:
            command = [
                sys.executable,
                "-m",
                "dynsim",
                *words,
                "--bootstrap-servers",
                broker.address,
            ]
            children.append(processes.spawn(command, log, environment))
            cleanup.callback(processes.stop, children[-1])

        def pause() -> None:
            if any(child.poll() is not None for child in children):
                raise DynsimError(f"a process stopped: {log.read_text().splitlines()[-1:]}")
            check()
            time.sleep(0.2)

        say(f"Starting {_WORKERS} workers against {broker.address}...")
        for number in range(_WORKERS):
            start("run", "--keep-items", "--state-dir", f"{directory}/{number}")
        app = App(Connection(broker.address), Topics.of("dynsim"))
        cleanup.callback(app.connection.expect_broker_to_stop)
        admin, check = connect(app), deadline_check(_TIMEOUT_SECONDS, "the demo's start")
        while True:
            with contextlib.suppress(Interrupted):  # a new broker has no group coordinator yet
                shares = [worker.shards for worker in list_workers(app, admin) if worker.shards]
                if len(shares) == _WORKERS and sum(map(len, shares)) == DEFAULT_SHARDS:
                    break
            pause()
        del admin
        for number, shards in enumerate(shares, 1):
            say(f"   Worker {number} has shards {', '.join(map(str, shards))}.")
        caller = None
        if serves:
            caller = Caller(port := processes.free_port())
            say(f"Starting dynsim serve at {caller.url}...")
            start("serve", "--allow-writes", "--port", str(port))
            while not caller.is_ready():
                pause()
        yield Client(app, _TIMEOUT_SECONDS), caller
        say("Stopping them all, and deleting their files.")
