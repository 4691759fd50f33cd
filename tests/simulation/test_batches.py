"""Bursts of `neighbors`, and answers that back up, with a crash after each transaction in turn."""

import contextlib

import pytest

from dynsim.core.config import SketchConfig
from dynsim.service.roles.coordinator.query_run import QueryRun
from tests.simulation.app import SimulatedApp
from tests.support import oracle

PROFILES = {f"u{user}": {str(item) for item in range(user, 2 * user + 4)} for user in range(12)}
BURST = [
    *({"user": user} for user in ("u1", "u5", "nobody", "u5", "u11")),
    *({"user": user, "threshold": 0.3, "max_pairs": 4} for user in ("u0", "u6", "u6")),
    {"user": "u2", "top_k": 1},
    *({"user": user, "min_items": 8, "measure": "cosine"} for user in ("u3", "u9")),
]


@contextlib.contextmanager
def filled_app(seed, crash_after=None):
    with contextlib.closing(SimulatedApp(seed, SketchConfig(), crash_after)) as app:
        app.send([(user, item, 1) for user, items in PROFILES.items() for item in sorted(items)])
        app.ask({"type": "users"})
        yield app


def check(answer, user, max_pairs=99, **options):
    options = options if "threshold" in options else {"top_k": 10} | options
    nearest = (
        oracle.nearest(PROFILES, PROFILES[user], but=user, **options) if user in PROFILES else []
    )
    assert answer.scores == {(user, other): pytest.approx(s) for other, s in nearest[:max_pairs]}
    assert answer.done["status"] == ("truncated" if len(nearest) > max_pairs else "complete")
    assert answer.done.get("unknown_users", []) == [user] * (user not in PROFILES)
    assert answer.done["users"] == len(PROFILES)


def play(seed, crash_after=None):
    with filled_app(seed, crash_after) as app:
        before = len(app.kafka.transactions)
        answers = app.ask_at_once([{"type": "neighbors"} | query for query in BURST])
    for answer, query in zip(answers, BURST, strict=True):
        check(answer, **query)
    assert {answer.done["status"] for answer in answers} == {"complete", "truncated"}
    return app, range(before + 1, len(app.kafka.transactions) + 1)


@pytest.mark.parametrize("limit", [None, "_PAIRS_PER_REPLY", "_SAMPLE_BYTES_PER_STEP"])
def test_each_query_of_a_burst_gets_its_own_answer_once(limit, monkeypatch):
    if limit:  # the batches then take several steps, and wait for their rows to go out
        monkeypatch.setattr(f"dynsim.core.queries.neighbors_batch.{limit}", 3)
        monkeypatch.setattr("dynsim.service.roles.coordinator.query_run._BYTES_THAT_BACK_UP", 1)
    for number in play(0)[1]:
        print(f"play(0, crash_after={number})")
        assert play(0, number)[0].crashes == 1


def test_a_burst_shares_its_markers():
    def markers_for(count):
        with filled_app(0) as app:
            before = len(app.kafka.transactions)
            app.ask_at_once([{"type": "neighbors", "user": f"u{n}"} for n in range(count)])
        written = (each for _, records in app.kafka.transactions[before:] for each in records)
        return sum(partition.topic == "app.updates" for partition, _ in written)

    assert markers_for(12) == markers_for(1) > 0


def test_no_query_of_a_burst_overtakes_a_forget():
    asks = {"type": "neighbors", "user": "u5"}
    with filled_app(0) as app:
        *_, after = app.ask_at_once([asks, asks, {"type": "forget", "user": "u5"}, asks, asks])
    assert (after.scores, after.done["unknown_users"]) == ({}, ["u5"])


def test_the_joiners_pause_while_rows_wait(monkeypatch):
    def most_rows_held(bytes_that_back_up):
        monkeypatch.setattr(
            "dynsim.service.roles.coordinator.query_run._BYTES_THAT_BACK_UP", bytes_that_back_up
        )
        held.clear()
        with contextlib.closing(SimulatedApp(0, SketchConfig())) as app:
            app.send([(f"u{user}", "hit", 1) for user in range(30)])
            assert len(app.ask({"type": "all-neighbors", "top_k": 5}).scores) == 150
        return max(held)

    def take_one_row_now_and_then(run, limit):
        held.append(sum(len(rows) for rows, _ in run._ready))
        return () if len(held) % 8 else take_rows(run, 1)

    held, take_rows = [], QueryRun.take_rows
    monkeypatch.setattr(QueryRun, "take_rows", take_one_row_now_and_then)
    assert 2 * most_rows_held(1) < most_rows_held(1 << 30)
