"""Batches of `recommend`, which must give the library's answers through every crash."""

import contextlib
import random

import pytest

from dynsim.core.config import SketchConfig
from dynsim.core.queries import parse_query, recommend_batch, recommend_steps
from dynsim.core.queries.voter_requests import FindVotersOfEach, ReadHoldings
from dynsim.core.recommend.recommendations import Offer
from dynsim.service.runtime.upgrade import Upgrade
from tests.core.test_recommend import churn
from tests.simulation.app import SimulatedApp
from tests.support.streams import index_of

EVENTS = list(churn(random.Random(0), 300, 25, 40))
BURST = [
    {"user": "u1", "top_k": 3},
    {"user": "nobody"},
    {"items": ["é-0", 1, "unheld"], "exclude": [2], "top_k": 4, "novelty": 0.7},
    {"user": 2, "model": "votes", "top_k": 2},
    {"items": []},
    {"user": "u1", "top_k": 5, "min_voters": 4},
]


@contextlib.contextmanager
def filled_app(events, crash_after=None, described=()):
    sketch = SketchConfig.from_options(keep_items=True)
    with contextlib.closing(SimulatedApp(0, sketch, crash_after)) as app:
        app.send(events)
        app.describe(described)
        app.ask({"type": "users"})
        yield app


def ask(app, burst):
    return app.ask_at_once([{"type": "recommend"} | query for query in burst])


def check(answer, query, index):
    expected = index.ask(parse_query({"type": "recommend"} | query))
    assert (answer.done["status"], answer.done["users"]) == ("complete", len(index))
    assert [Offer(*map(row.get, Offer._fields)) for row in answer.messages] == list(
        expected.offers()
    )
    assert tuple(answer.done.get("unknown_items", ())) == expected.unknown_items
    assert tuple(answer.done.get("unknown_users", ())) == expected.unknown_users


def play(events, burst, crash_after=None, described=()):
    """Returns the transactions that the burst took."""
    index = index_of(events, keep_items=True)
    index.describe_all(described)
    with filled_app(events, crash_after, described) as app:
        before = len(app.kafka.transactions)
        for answer, query in zip(ask(app, burst), burst, strict=True):
            check(answer, query, index)
    assert app.crashes == bool(crash_after)
    return range(before + 1, len(app.kafka.transactions) + 1)


def test_a_crash_after_each_transaction_of_a_burst():
    for number in play(EVENTS, BURST):
        print(f"crash_after={number}")
        play(EVENTS, BURST, number)


@pytest.mark.parametrize(
    "limit", ["_ASKED_PER_STEP", "_ENTRIES_PER_STEP", "_WINNERS_PER_STEP", "HASHES_PER_REQUEST"]
)
def test_a_burst_that_is_too_large_for_one_step(limit, monkeypatch):
    whole = len(play(EVENTS, BURST))
    monkeypatch.setattr(recommend_batch if "ASKED" in limit else recommend_steps, limit, 3)
    transactions = play(EVENTS, BURST)
    assert len(transactions) > whole
    play(EVENTS, BURST, transactions[-4])


def test_samples_ties_and_shards_that_must_offer_more_give_the_librarys_answers(monkeypatch):
    events = [(user, item, 1) for user in range(3000) for item in ("hit", user % 50)]
    events += [("large", item, 1) for item in range(9000)] + [("ada", 8999, 1)]
    burst = [{"user": user, "model": m} for user in (7, "large", "ada") for m in ("ridge", "votes")]
    serve, served = FindVotersOfEach.serve, []
    monkeypatch.setattr(FindVotersOfEach, "serve", lambda *a: served.append(a[0]) or serve(*a))
    monkeypatch.setattr(recommend_steps, "_SPARE_DEVIATIONS", 0)
    monkeypatch.setattr(recommend_steps, "_SPARE_VOTERS", 0)
    play(events, burst)
    assert {model.voters for each in served for model, *_ in each.askers} == {66, 200, 600}


def test_a_burst_shares_its_markers():
    def markers_for(count):
        with filled_app(EVENTS) as app:
            before = len(app.kafka.transactions)
            ask(app, [{"user": 2 * n} for n in range(count)])
        written = (each for _, records in app.kafka.transactions[before:] for each in records)
        return sum(partition.topic == "app.updates" for partition, _ in written)

    assert markers_for(12) == markers_for(1) > 0


def test_a_query_that_runs_out_of_memory_takes_none_of_its_batch_with_it(monkeypatch):
    events = [*EVENTS, *(("huge", f"own {n}", 1) for n in range(3000)), ("fan", "own 1", 1)]
    serve = ReadHoldings.serve

    def serve_in_little_memory(request, table, room):
        if len((reply := serve(request, table, room)).data) > 30_000:
            raise MemoryError
        return reply

    monkeypatch.setattr(ReadHoldings, "serve", serve_in_little_memory)
    monkeypatch.setattr(recommend_steps, "_ENTRIES_PER_STEP", 2500)
    with filled_app(events) as app:
        failed, *others = ask(app, [{"user": "fan", "model": "votes"}, *BURST])
    assert "ran out of memory" in failed.done["error"]
    for answer, query in zip(others, BURST, strict=True):
        check(answer, query, index_of(events, keep_items=True))


def test_beside_a_worker_of_format_2_it_answers_by_votes(monkeypatch, caplog):
    look = Upgrade._look

    def see_an_older_worker(upgrade, needed):
        look(upgrade, needed)
        upgrade._workers, upgrade._since = {"laggard": 2}, {"laggard": 0}

    monkeypatch.setattr(Upgrade, "_look", see_an_older_worker)
    index = index_of(EVENTS, keep_items=True)
    with filled_app(EVENTS) as app:
        burst = [{"user": "u1"}, {"user": "u1", "model": "votes", "novelty": 0}]
        for answer in ask(app, [each | {"top_k": 99} for each in burst]):
            check(answer, {"user": "u1", "model": "votes", "top_k": 99}, index)
        for answer in ask(app, [{"user": 2, "model": "ridge"}, {"user": 2, "min_voters": 2}]):
            assert "finish the upgrade" in answer.done["error"]
    assert "recommend uses the votes model" in caplog.text
