"""A real worker that takes small steps, and has a fault at a chosen one.

    python faulty_worker.py "SIGKILL owner.checkpoint*3 owner.produced" run ...

sends itself the signal once those steps have come in that order. "SLEEP" holds the step's thread
for five seconds, and "FULL" makes every later write to a file fail.

"ABORT MODULE:CLASS.METHOD" makes each call of that abort the process, and "BUG ..." makes it raise.
"""

import functools
import logging
import os
import pkgutil
import resource
import signal
import sys
import time
from dataclasses import replace

from dynsim.cli.main import main
from dynsim.service import worker
from dynsim.service.settings import BatchSizes

SMALL_BATCHES = BatchSizes(
    router_messages=50,
    router_transaction_bytes=100_000,
    owner_records=3,
    owner_transaction_bytes=30_000,
    owner_record_bytes=30_000,
    changed_users=1,
    join_pairs=1,
    answer_rows=40,
    list_bytes=1000,
)


def strike(action):
    logging.getLogger("dynsim").warning("fault: %s", action)
    if action == "SLEEP":
        time.sleep(5)
    elif action == "FULL":
        # The limit is on size, so the short log can still grow.
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
    else:
        os.kill(os.getpid(), signal.Signals[action])
        time.sleep(0.2)  # a signal is not instant


def poison(action, target):
    def call(*_):
        if action == "ABORT":
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.abort()
        raise ZeroDivisionError

    owner, _, name = target.rpartition(".")
    setattr(pkgutil.resolve_name(owner), name, call)


def at_step(action, awaited, step):
    if awaited and awaited[0] == step:
        awaited.pop(0)
        if not awaited:
            strike(action)


if __name__ == "__main__":
    action, *steps = sys.argv[1].split() or [""]
    if action in ("ABORT", "BUG"):
        poison(action, steps.pop())
    parts = (step.partition("*") for step in steps)
    awaited = [name for name, _, times in parts for _ in range(int(times or 1))]
    hook = functools.partial(at_step, action, awaited)
    real = worker.Worker
    worker.Worker = lambda settings: real(replace(settings, batches=SMALL_BATCHES), hook)
    main(sys.argv[2:])
