"""A worker is killed or frozen at each step. Everything was sent before, and nothing after."""

import pytest

from tests.support import oracle, story
from tests.support.kafka import wait_until

TRANSACTION = ("produced", "offsets-sent", "committed")
STEPS = [
    *(f"router.routed*6 router.{step}" for step in TRANSACTION),
    *(f"owner.checkpoint*14 owner.{step}" for step in (*TRANSACTION, "stored")),
    "owner.half-checkpoint*3 owner.committed",
    "owner.half-checkpoint*4 owner.committed",
    "coordinator.admitted",
    "coordinator.admitted coordinator.committed",
    "coordinator.markers coordinator.offsets-sent",
    "coordinator.markers coordinator.committed",
    "coordinator.markers owner.answer owner.produced",
    "coordinator.markers owner.answer owner.committed",
    "coordinator.tasks coordinator.produced",
    "coordinator.tasks coordinator.committed",
    "joiner.part joiner.offsets-sent",
    "joiner.part joiner.committed",
    "joiner.last-part joiner.committed",
    "coordinator.answers*2 coordinator.offsets-sent",
    "coordinator.answers*2 coordinator.committed",
    "coordinator.done coordinator.offsets-sent",
    "coordinator.done coordinator.committed",
]


# The simulation crashes at all of these. So one real kill of each role is enough for a quick run.
QUICK = {STEPS[1], STEPS[7], "joiner.part joiner.committed", STEPS[-3]}


@pytest.mark.parametrize(
    "steps", [pytest.param(s, marks=[pytest.mark.slow] * (s not in QUICK)) for s in STEPS]
)
def test_sigkill(folding_app, steps):
    app = folding_app
    app.send(story.EVENTS)
    query = app.submit(**story.QUERY)
    app.start(fault=f"SIGKILL {steps}").wait_killed()
    # In turn: the same worker comes back, or one with an empty disk takes over.
    app.start(name="ab"[STEPS.index(steps) % 2])
    story.check(app, query)


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps",
    [
        "router.routed*6",
        "router.routed*6 router.offsets-sent",
        "owner.checkpoint*14",
        "owner.checkpoint*14 owner.offsets-sent",
        "joiner.part",
        "coordinator.answers*2",
    ],
)
def test_a_frozen_worker_thaws_after_another_took_over(folding_app, steps):
    app = folding_app
    app.send(story.EVENTS)
    query = app.submit(**story.QUERY)
    zombie = app.start(fault=f"SIGSTOP {steps}")
    zombie.wait_frozen()
    successor = app.start(name="b")
    story.check(app, query)
    zombie.thaw()
    # Outside a transaction, it may hear from its group first, and then need not be fenced.
    if steps.endswith("offsets-sent"):
        wait_until(lambda: zombie.metric("dynsim_reloads_total") > 0, "the zombie to be fenced")
    wait_until(lambda: successor.shard_count() < 3, "the zombie to rejoin")
    zombie.ready()
    story.check(app)
    successor.stop()
    story.check(app)
    zombie.stop()
    app.start(name="c")  # the changelog, too, is free of the zombie's work
    story.check(app)


@pytest.mark.slow
def test_a_ranked_answer_is_not_repeated(folding_app):
    app = folding_app
    app.send(story.EVENTS)
    ranked = app.submit(**story.QUERY, top_k=5)
    app.start(fault="SIGKILL coordinator.answers*2 coordinator.committed").wait_killed()
    app.start()
    assert app.answer(ranked).scores == oracle.best_of_each(story.expected(), 5)
    app.check_nothing_was_repeated()


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps", ["coordinator.markers*2", "coordinator.markers*2 coordinator.committed"]
)
def test_neighbors_resume_between_their_two_rounds(folding_app, steps):
    app = folding_app
    app.send(story.EVENTS)
    query = app.submit("neighbors", user="u0", **story.QUERY)
    app.start(fault=f"SIGKILL {steps}").wait_killed()
    app.start()
    assert app.answer(query).scores == {p: s for p, s in story.expected().items() if p[0] == "u0"}


@pytest.mark.slow
def test_a_query_passes_an_endless_one_and_resumes_after_a_crash(make_app):
    app = make_app(shards=1)
    profiles = {f"u{user}": {user // 4, -1 - user // 2} for user in range(300)}
    app.send([(user, item, 1) for user, items in profiles.items() for item in items])
    app.send([(user, "hit", 1) for user in range(20_000)])
    endless = app.submit(threshold=0.5, top_k=1, method="bands")  # 200 million pairs to rank
    short = app.submit(threshold=0.3, recall=1, min_items=2)
    app.start(fault="SIGKILL joiner.part-ahead*3 joiner.committed").wait_killed()
    app.start()
    assert app.answer(short).scores == oracle.exact_pairs(profiles, 0.3)
    assert not app.is_done(endless)
