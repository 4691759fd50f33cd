"""Queries that fail or kill, where the order of the workers' turns matters."""

import contextlib
import random

import pytest

from dynsim.service.roles.joiner.joiner import Joiner
from dynsim.service.roles.watcher import watcher
from dynsim.service.runtime import containment
from dynsim.service.runtime.trials import Trials
from tests.simulation.app import SHARDS, Crash, SimulatedApp
from tests.simulation.test_watch import SKETCH, churn

STRANGERS = [(f"u{user}", 100 * user + item, 1) for user in range(200) for item in range(5)]


@pytest.mark.parametrize("seed", range(3))
def test_a_watch_that_one_watcher_has_no_room_for_leaves_no_list(monkeypatch, seed):
    with contextlib.closing(SimulatedApp(seed, SKETCH)) as app:

        def claim_memory(size):
            roles = [worker.roles["watcher"] for worker in app._workers]
            if any(each._journal.lists(n).answered >= 0 for each in roles for n in range(SHARDS)):
                raise MemoryError

        app.on_interruption = lambda error: None
        app.send(churn(random.Random(1), 200))
        monkeypatch.setattr(watcher, "claim_memory", claim_memory)
        assert "a watcher ran out of memory" in app.ask({"type": "watch"}).done["error"]
        app.run_until_quiet()
        assert app.list_records()
        assert app.lists() == {}
        monkeypatch.undo()
        assert app.ask({"type": "watch"}).done["status"] == "complete"
        assert app.lists()


@pytest.mark.parametrize("is_killed", [True, False])
def test_a_join_whose_second_block_ends_its_worker(monkeypatch, is_killed):
    """Its first block finds nothing, and so stores no cursor. A clean stop is no death."""
    join_a_part, ends = Joiner._join_a_part, []

    def deadly(joiner, work, reply):
        if work.cursor >> 40 and len(ends) < 10:
            ends.append(work)
            raise Crash
        join_a_part(joiner, work, reply)

    monkeypatch.setattr(Joiner, "_join_a_part", deadly)
    monkeypatch.setattr(containment, "Stopping", Crash)  # so that it is not contained
    if is_killed:
        monkeypatch.setattr(Trials, "close", lambda trials: None)
    with contextlib.closing(SimulatedApp(1, SKETCH)) as app:
        app.send(STRANGERS)
        done = app.ask({"type": "pairs", "threshold": 0.5}).done
    assert (done["status"], len(ends) <= 4) == ("failed" if is_killed else "complete", is_killed)
