"""A replica beside the library, through checkpoints, compaction, expiry, erasure and rebalances."""

import contextlib
import io
import random

import pytest

from dynsim import DynsimError, InputError, Pairs, SimilarityIndex, StateError
from dynsim.core.config import SketchConfig
from dynsim.core.queries import QUERY_TYPES, ForgetQuery, parse_query
from dynsim.kafka.errors import Interrupted
from dynsim.service.replica.replica import apply_update
from dynsim.service.state import wire
from dynsim.service.state.changelog import Loader
from tests.simulation.app import TOPICS, SimulatedApp
from tests.simulation.kafka import PoorConnection
from tests.simulation.test_simulation import EXAMPLES, SIZES, USERS, story
from tests.support import oracle

CHANGING = {"forget", "watch", "unwatch"}
QUESTIONS = [parse_query(each) for each in EXAMPLES if each["type"] not in CHANGING]
START = 1_600_000_000_000


def answers(engine):
    """A refusal, as of the items of a folded profile, is an answer too."""
    found = [len(engine), engine.users(), engine.recommend_all(), engine.watch(3).changes()]
    for query in QUESTIONS:
        try:
            answer = engine.ask(query)
            found.append(list(answer) if isinstance(answer, Pairs) else answer)
        except InputError as refusal:
            found.append(str(refusal))
    return found


class Story:
    """The same events and erasures go to an app, to an index, and to plain sets."""

    def __init__(self, seed, **policy):
        options = {**SIZES, "keep_items": True, **policy}
        self.rng, self.events, self.time = random.Random(seed), [], START
        self.app = SimulatedApp(seed, SketchConfig.from_options(**options))
        self.index = SimilarityIndex(**options)

    def close(self):
        self.app.close()

    def send(self, events):
        timed = [(*event, self.time) for event in events]
        self.app.send(timed)
        self.index.update(*map(list, zip(*timed, strict=True)))
        self.events += timed

    def go_on(self):
        rng = self.rng
        self.time += rng.choice([0, 1000, 25_000])
        users = rng.sample(USERS, 4)
        self.send(
            [(rng.choice(users), rng.randrange(14), rng.choice([1, 1, 1, -1])) for _ in range(40)]
        )
        self.app.take_turns(rng.randrange(150))
        if rng.random() < 0.3:
            self.forget(rng.choice(USERS))
        if rng.random() < 0.2:
            self.app.restart()

    def forget(self, user):
        self.app.ask({"type": "forget", "user": user})
        self.index.clear(user)
        self.events.append((user, None, "clear", self.time))

    def compact(self):
        self.app.kafka.compact(TOPICS.changelog)

    def check(self, replica):
        self.app.take_turns(600)  # a query would bring the replica a marker, with the time
        replica.catch_up()
        assert answers(replica) == answers(self.index)


def test_every_question_is_asked():
    assert {each.__struct_config__.tag for each in QUESTIONS} == set(QUERY_TYPES) - CHANGING


@pytest.mark.parametrize("policy", [{}, {"min_count": 2}, {"expire_after": "60s"}], ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_a_replica_answers_as_the_library_does(seed, policy):
    with contextlib.closing(Story(seed, **policy)) as told:
        told.send(story(seed))
        connection = PoorConnection(told.app.kafka, loss=0.3)
        old = told.app.replica(connection)
        told.check(old)
        loaded = connection.fetched[TOPICS.changelog]
        for _ in range(4):
            late = told.app.replica(PoorConnection(told.app.kafka, loss=0.1))
            for _ in range(3):  # its load is given up, and taken up again after a compaction
                with contextlib.closing(late.catching_up(lambda: None)) as steps:
                    for _ in range(told.rng.randrange(6)):
                        next(steps, None)
                told.go_on()
                told.compact()
                for _ in range(told.rng.randrange(10)):
                    old.follow()
            for replica in (old, late):
                told.check(replica)
            late.close()
        old.close()
        assert connection.failures > 10
        assert connection.fetched[TOPICS.changelog] == loaded > 0
        if not policy:
            profiles = oracle.profiles_after(told.events)
            assert {user: set(old.items(user)) for user in old.users()} == profiles


def test_what_compaction_takes_from_under_a_load_is_found_later():
    users = [f"u{number}" for number in range(60)]
    with contextlib.closing(Story(1)) as told:
        for item in range(2):
            told.send([(user, item, 1) for user in users])
            told.app.run_until_quiet()
        with contextlib.closing(told.app.replica(PoorConnection(told.app.kafka))) as replica:
            next(steps := replica.catching_up(lambda: None))
            told.send([(user, 2, 1) for user in users])
            told.app.run_until_quiet()
            told.compact()
            list(steps)
            assert answers(replica) == answers(told.index)


def test_a_replica_that_starts_late_knows_what_has_expired():
    with contextlib.closing(Story(1, expire_after="60s")) as told:
        told.send([("ada", 1, 1), ("bob", 1, 1)])
        told.time += 50_000
        told.send([("bob", 2, 1)])
        told.time += 11_000
        told.send([("cy", 1, 1)])
        told.app.run_until_quiet()
        with contextlib.closing(told.app.replica(told.app.kafka)) as replica:
            replica.catch_up()
            assert {user: replica.items(user) for user in replica.users()} == {
                "bob": ["2"],
                "cy": ["1"],
            }


@pytest.fixture
def told():
    with contextlib.closing(Story(2)) as told:
        told.send([("ada", "secret", 1), ("ada", "tea", 1), ("bob", "tea", 1)])
        told.app.run_until_quiet()
        yield told


@pytest.fixture
def replica(told):
    with contextlib.closing(told.app.replica(told.app.kafka)) as replica:
        yield replica


def test_it_saves_an_index_with_nothing_of_an_erased_user(told, replica):
    told.check(replica)
    told.forget("ada")
    told.check(replica)
    replica.save(saved := io.BytesIO())
    assert [word in saved.getvalue() for word in (b"ada", b"secret", b"tea")] == [
        False,
        False,
        True,
    ]
    saved.seek(0)
    assert answers(SimilarityIndex.load(saved)) == answers(told.index)


def test_it_can_leave_the_items_out(told):
    with contextlib.closing(told.app.replica(told.app.kafka, keep_items=False)) as replica:
        replica.catch_up()
        assert list(replica.neighbors("ada")) == list(told.index.neighbors("ada"))
        with pytest.raises(InputError, match="keep_items"):
            replica.items("ada")


def test_it_answers_only_once_loaded_and_takes_no_change(told, replica):
    for early in (lambda: len(replica), lambda: replica.neighbors("ada"), replica.follow):
        with pytest.raises(DynsimError, match="call catch_up first"):
            early()
    replica.catch_up()
    for change in (lambda: replica.add("ada", 1), lambda: replica.ask(ForgetQuery(user="ada"))):
        with pytest.raises(InputError, match="only reads"):
            change()
    told.check(replica)


def test_with_kafka_away_it_answers_from_what_it_has(told):
    connection = PoorConnection(told.app.kafka)
    with contextlib.closing(told.app.replica(connection)) as replica:
        told.check(replica)
        before, connection.loss = answers(replica), 1
        told.send([("bob", "jam", 1)])
        told.app.run_until_quiet()
        replica.follow()
        with pytest.raises(Interrupted, match="gave up"):
            replica.catch_up(timeout=0.01)
        assert answers(replica) == before
        connection.loss = 0
        told.check(replica)


@pytest.mark.parametrize("cause", ["was reset", "newer than this release"])
def test_one_that_can_no_longer_be_right_refuses_everything(told, replica, cause):
    replica.catch_up()
    watch = replica.watch(3)
    if cause == "was reset":
        told.app.kafka.recreate(TOPICS.updates, 3)
    else:
        told.app.kafka.append(TOPICS.updates, bytes([wire.NEWEST_FORMAT + 1]), number=0)
    for call in (replica.catch_up, replica.catch_up, replica.follow, replica.users, watch.changes):
        with pytest.raises(StateError, match=cause):
            call()


def test_a_changelog_that_lacks_users_is_refused(told, replica):
    for partition in told.app.kafka.existing_topic(TOPICS.changelog).partitions:
        log = told.app.kafka._logs[partition]
        log[:] = [message for message in log if message.key() != b"uada"]
    with pytest.raises(StateError, match="lacks users"):
        replica.catch_up()


def test_a_close_in_the_middle_of_a_batch_repeats_none_of_it(monkeypatch):
    with (
        contextlib.closing(Story(1, min_count=2)) as told,
        contextlib.closing(told.app.replica(told.app.kafka)) as replica,
    ):
        replica.catch_up()
        told.send([("ada", "once", 1)])
        told.app.run_until_quiet()
        with monkeypatch.context() as patch:
            patch.setattr(
                "dynsim.service.replica.replica.apply_update",
                lambda *each: replica.close() or apply_update(*each),
            )
            replica.follow()
        told.check(replica)


def test_one_miscount_on_each_shard_is_no_loss(told, replica, monkeypatch):
    finish, calls = Loader.finish, iter([False, True, False])
    monkeypatch.setattr(Loader, "finish", lambda loader: finish(loader) and next(calls, True))
    replica.catch_up()
    assert answers(replica) == answers(told.index)
