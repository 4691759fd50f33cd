"""A broker with two workers, for the demo."""

import contextlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from dynsim.errors import DynsimError
from dynsim.kafka.connection import Connection
from dynsim.kafka.errors import Interrupted
from dynsim.local import processes
from dynsim.local.broker import Broker
from dynsim.service.admin.status import list_workers
from dynsim.service.client import Client, connect, deadline_check
from dynsim.service.settings import App
from dynsim.service.topics import DEFAULT_SHARDS, Topics

_WORKERS = 2
_TIMEOUT_SECONDS = 120


@contextlib.contextmanager
def local_cluster(say: Callable[[str], None]) -> Iterator[Client]:
    with contextlib.ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="dynsim-demo-")))
        say("Starting Apache Kafka...")
        broker = Broker(directory / "broker")
        cleanup.callback(broker.kill)
        broker.start()
        say(f"Starting {_WORKERS} workers against {broker.address}...")
        # The user's own settings are for some other cluster.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("DYNSIM_")}
        log, workers = directory / "workers.log", []
        for number in range(_WORKERS):
            flags = ["--bootstrap-servers", broker.address, "--state-dir", f"{directory}/{number}"]
            flags.append("--keep-items")
            workers.append(
                processes.spawn([sys.executable, "-m", "dynsim", "run", *flags], log, environment)
            )
            cleanup.callback(processes.stop, workers[-1])
        app = App(Connection(broker.address), Topics.of("dynsim"))
        cleanup.callback(app.connection.expect_broker_to_stop)
        admin, check = connect(app), deadline_check(_TIMEOUT_SECONDS, "the demo's workers")
        while True:
            if any(worker.poll() is not None for worker in workers):
                raise DynsimError(f"a worker stopped: {log.read_text().splitlines()[-1:]}")
            with contextlib.suppress(Interrupted):  # a new broker has no group coordinator yet
                shares = [worker.shards for worker in list_workers(app, admin) if worker.shards]
                if len(shares) == _WORKERS and sum(map(len, shares)) == DEFAULT_SHARDS:
                    break
            check()
            time.sleep(0.2)
        del admin
        for number, shards in enumerate(shares, 1):
            say(f"   Worker {number} has shards {', '.join(map(str, shards))}.")
        yield Client(app, _TIMEOUT_SECONDS)
        say("Stopping the workers and Kafka, and deleting their files.")
