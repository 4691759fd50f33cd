"""Finds places in a running app's updates that match its routers' places in the events."""

import time

from dynsim.kafka.admin import Admin
from dynsim.kafka.records import Partition
from dynsim.service.state.connecting import deadline_check
from dynsim.service.state.journal import Journal

_SECONDS_TO_TRY = 600


def quiet_moment(
    admin: Admin, journal: Journal, own: Partition, updates: list[Partition]
) -> dict[Partition, int]:
    """The ends of the updates at a moment when no transaction was open, and the journal as of then.

    A router writes its updates and its place in one transaction. If every partition's last stable
    offset equals its end as read afterwards, each transaction lies wholly before or wholly after.
    """
    check = deadline_check(
        _SECONDS_TO_TRY, "a moment when no worker of the app has a transaction open"
    )
    journal.catch_up(check)
    while True:
        check()
        while journal.poll():
            check()
        stable = admin.stable_offsets([own, *updates])
        if stable[own] == journal.position and admin.end_offsets(stable) == stable:
            return {partition: stable[partition] for partition in updates}
        time.sleep(0.002)
