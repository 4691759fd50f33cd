"""Runs dynsim's command, and kills it at its nth write to Kafka or change of topics.

Usage: dying_command.py N ARGUMENTS... With a file's name for N, it waits after each shard until
that file is deleted, having made it.
"""

import functools
import itertools
import os
import signal
import sys
import time
from pathlib import Path

from dynsim.cli.main import main
from dynsim.kafka.admin import Admin
from dynsim.kafka.writer import Writer
from dynsim.service.copying.new_app import NewApp

steps = itertools.count(1)


def after(kind, name, action):
    method = getattr(kind, name)

    @functools.wraps(method)
    def followed(*arguments, **options):
        result = method(*arguments, **options)
        if not options.get("dry_run"):
            action()
        return result

    setattr(kind, name, followed)


def die_if_due():
    if next(steps) == int(sys.argv[1]):
        os.kill(os.getpid(), signal.SIGKILL)


def wait():
    (flag := Path(sys.argv[1])).touch()
    while flag.exists():
        time.sleep(0.02)


if sys.argv[1].isdigit():
    for each in ((Writer, "flush"), (Admin, "create"), (Admin, "delete")):
        after(*each, die_if_due)
else:
    after(NewApp, "add_users", wait)
main(sys.argv[2:])
