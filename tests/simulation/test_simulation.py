"""Every query in the schema's examples, with a crash after each transaction in turn."""

import contextlib
import random

import pytest

from dynsim.core.config import SketchConfig
from dynsim.core.queries import QUERY_TYPES, NeighborsQuery, PairsQuery, parse_query
from dynsim.core.queries.neighbors import ReadSamples
from dynsim.core.queries.protocol import fetch
from dynsim.core.queries.users import UsersQuery
from tests.simulation.app import SimulatedApp
from tests.simulation.expected import ROWS
from tests.support import oracle
from tests.support.schemas import validator
from tests.support.streams import index_of

SIZES = {"sample_size": 16, "level_capacity": 16}
USERS = ["ada", "bob", *(f"u{number}" for number in range(8))]
EXAMPLES = validator("query").schema["examples"]
NEED_ITEMS = ("recommend", "similar-items", "popular", "items")
EVERYTHING = {"type": "pairs", "threshold": 0.01}


def story(seed):
    """Profiles fold and then peel, so a lost or repeated event changes what is left."""
    rng, events = random.Random(seed), []
    for user in USERS:
        kept, passing = rng.sample(range(14), rng.randint(6, 12)), rng.sample(range(99, 9999), 50)
        steps = [
            (kept + passing, 1),
            (kept[:5] + passing[:5], -1),
            (kept[:5], 1),
            (passing[5:], -1),
        ]
        events += [(user, item, op) for items, op in steps for item in items]
    return events


def ids_of(row):
    return tuple(map(row.get, ("user_a", "user_b", "user", "item")))


def check(app, query, profiles):
    """Asks with full recall, as the sets miss nothing."""
    fields = {name: value for name, value in query.items() if name not in ("id", "type", "method")}
    can_miss = "threshold" in query
    users, answer = set(profiles), app.ask(query | {"recall": 1} if can_miss else query)
    expected = ROWS[query["type"]](profiles, **fields)
    assert (answer.done["status"], answer.done["pairs"]) == ("complete", len(expected))
    assert answer.done["users"] == len(profiles) * (query["type"] != "unwatch")
    picked = answer.done.get("picked_users", [])
    assert len(users.intersection(picked)) == query.get("count", 0)
    found = {ids_of(row): row for row in answer.messages}
    for row in expected:
        assert {name: found[ids_of(row)][name] for name in row} == row


def play(seed, query, crash_after=None):
    """Also returns how many transactions came before the query, and how many up to its done."""
    events = story(seed)
    profiles = oracle.profiles_after(events)
    sketch = SketchConfig.from_options(**SIZES, keep_items=query["type"] in NEED_ITEMS)
    app = SimulatedApp(seed, sketch, crash_after)
    with contextlib.closing(app):
        app.send(events)
        check(app, {"type": "users", "count": 0}, profiles)
        before = len(app.kafka.transactions)
        check(app, query, profiles)
        answered = len(app.kafka.transactions)
        check(app, EVERYTHING, profiles)
    return app, before, answered


def crash_after_each(seed, query, transactions):
    assert len(transactions) >= 3
    for number in transactions:
        print(f"play({seed}, {query}, crash_after={number})")  # to replay a failure
        assert play(seed, query, number)[0].crashes == 1


def test_every_type_of_query_is_played():
    assert {example["type"] for example in EXAMPLES} == set(QUERY_TYPES) == set(ROWS)


@pytest.mark.parametrize("seed", range(2))
def test_a_crash_after_each_transaction_of_ingest(seed):
    _, before, _ = play(seed, EVERYTHING)
    crash_after_each(seed, EVERYTHING, range(1, before + 1))


@pytest.mark.parametrize(("seed", "query"), list(enumerate(EXAMPLES)), ids=str)
def test_a_crash_after_each_transaction_of_a_query(seed, query):
    _, before, answered = play(seed, query)
    crash_after_each(seed, query, range(before + 1, answered + 1))


def test_a_crash_after_each_transaction_of_ingest_that_keeps_items():
    query = {"type": "recommend", "user": "bob"}
    crash_after_each(2, query, range(1, play(2, query)[1] + 1))


def test_a_seed_replays():
    first, again, other = (play(seed, EVERYTHING, 20)[0].kafka for seed in (1, 1, 2))
    assert first.transactions == again.transactions != other.transactions


class Tour(NeighborsQuery, kw_only=True, tag="tour"):
    """Five steps, with a join among them, and known to no other code."""

    RANKING = "either user"

    threshold: float = 0.6

    def steps(self, run):
        yield from UsersQuery().steps(run)
        yield from NeighborsQuery(user=self.user, top_k=2).steps(run)
        yield from fetch(ReadSamples(["nobody"]), run)
        yield from PairsQuery.steps(self, run)


def test_a_new_query_needs_only_to_be_in_the_list(monkeypatch):
    def rows(profiles, user):
        return ROWS["neighbors"](profiles, user, top_k=2) + ROWS["pairs"](profiles, 0.6)

    monkeypatch.setitem(QUERY_TYPES, "tour", Tour)
    monkeypatch.setitem(ROWS, "tour", rows)
    query = {"type": "tour", "user": "ada"}
    _, before, answered = play(3, query)
    crash_after_each(3, query, range(before + 1, answered + 1))
    found = index_of(story(3), **SIZES).ask(parse_query(query))
    expected = rows(oracle.profiles_after(story(3)), "ada")
    assert sorted(found.similarity) == sorted(row["similarity"] for row in expected)
    assert found.unknown_users == ("nobody",)
