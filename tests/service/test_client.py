"""`dynsim.Client` beside `SimilarityIndex`, and as the first release's programs use it."""

import subprocess
import sys

import numpy as np
import pytest

from dynsim import Client, InputError, SimilarityIndex
from dynsim.core.events import ADD, Event
from dynsim.core.queries import CompareQuery, PairsQuery, UsersQuery
from dynsim.kafka.connection import Connection
from dynsim.service.settings import App
from dynsim.service.topics import Topics
from tests.support import oracle
from tests.support.streams import clustered

EVENTS = clustered(3)


def fields_of(pairs):
    return list(pairs), pairs.truncated, pairs.users, list(pairs.unknown_users)


def test_a_client_gives_what_an_index_gives(app, kafka):
    app.start()
    client, index = Client(kafka, app_id=app.id), SimilarityIndex()
    for each in (client, index):
        each.update(*zip(*EVENTS, strict=True))
        each.update(np.array([7, 7, 8]), np.array([1, 2, 2]))
        each.add("ada", ["x", "y", 2])
        each.remove("ada", "y")
        each.clear("u1")
        with pytest.raises(InputError, match="event 1: the item is missing"):
            each.update(["never", "never"], ["sent", None])

    later = [(7, 1, 1), (7, 2, 1), (8, 2, 1), ("ada", "x", 1), ("ada", 2, 1), ("u1", 0, "clear")]
    expected = oracle.exact_pairs(oracle.profiles_after(EVENTS + later), 0.3)
    assert oracle.scores(client.pairs(0.3, recall=1)) == expected
    for ask in (
        lambda each: fields_of(each.pairs(0.3, top_k=2, max_pairs=20, measure="dice")),
        lambda each: fields_of(each.neighbors("u2", 3)),
        lambda each: fields_of(each.neighbors("u1")),
        lambda each: (each.compare(7, "ada"), each.compare(["u5", "u2", "nobody", "u3"])),
        lambda each: each.distance_matrix(["u5", "u2", "u3"]).tolist(),
        lambda each: (each.users(), each.users(5), len(each), "ada" in each, "u1" in each),
    ):
        assert ask(client) == ask(index)
    client.forget("ada")
    assert "ada" not in client
    client.update(range(1000, 1200), [0] * 200)
    with pytest.raises(InputError, match="at most 200 users"):
        client.users()


def test_times_of_any_age_arrive_as_they_were_meant(make_app, kafka):
    app = make_app("--expire-after", "1d")
    app.start()
    with Client(kafka, app_id=app.id, properties={"linger.ms": 1}) as client:
        client.update(["old", "new"], [1, 1], times=["1970-01-02", "1970-01-05"])
    assert app.users() == ["new"]


def test_events_that_a_script_never_flushed_arrive(app, kafka):
    app.start()
    client = f"dynsim.Client({kafka!r}, app_id={app.id!r}, properties={{'linger.ms': 5000}})"
    script = f"import dynsim; client = {client}; client.add('ada', 1)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert app.users() == ["ada"]


def test_a_program_of_the_first_release(app, kafka):
    app.start()
    client = Client(app=App(Connection(kafka), Topics.of(app.id)), timeout=60)
    client.send([Event("a", "x", ADD), Event("b", "x", ADD)])
    assert list(client.search(PairsQuery(threshold=0.5))) == [("a", "b", 1, True)]
    assert [each.union for each in client.compare(CompareQuery(users=["a", "b"]))] == [1]
    assert [each.union for each in client.compare(query=CompareQuery(users=["a", "b"]))] == [1]
    assert client.outcome(UsersQuery()).users == 2
