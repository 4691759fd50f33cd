"""A replica of a real app."""

import contextlib

import pytest

from dynsim import StateError
from dynsim.kafka.connection import Connection
from dynsim.service.replica import Replica
from dynsim.service.settings import App
from dynsim.service.topics import Topics
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.streams import clustered, index_of


def held(replica):
    return {user: set(replica.items(user)) for user in replica.users()}


def test_it_follows_through_cuts_and_with_no_worker_until_a_reset(make_app, proxy, dynsim):
    app, events = make_app("--keep-items"), clustered(1)
    first, later = events[:1000], [*events[1000:], ("u3", None, "clear")]
    app.send(first)
    worker = app.start()
    app.users()
    worker.stop()
    with contextlib.closing(Replica(App(Connection(proxy.address), Topics.of(app.id)))) as replica:
        replica.catch_up(60)
        assert held(replica) == oracle.profiles_after(first)
        table, worker = replica.table, app.start()
        app.send(later[:-1])
        app.ask("forget", user="u3")
        proxy.cut_every_connection()
        expected = oracle.profiles_after(first + later)
        wait_until(lambda: replica.follow() or held(replica) == expected, "the replica")
        assert replica.table is table
        assert replica.recommend_all() == index_of(first + later, keep_items=True).recommend_all()
        worker.stop()
        dynsim("reset", *app.where, "--yes")
        with pytest.raises(StateError, match="was reset"):
            replica.catch_up(60)
