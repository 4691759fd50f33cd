"""Exports and copies of real apps, judged against plain sets."""

import contextlib
import itertools
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import pytest

from dynsim import Client, Description, SimilarityIndex
from dynsim.cli.copy_commands import copy
from dynsim.core.input import times
from dynsim.service.copying import from_app
from dynsim.service.state.changelog_reader import ChangelogReader
from tests.support import oracle
from tests.support.forked import Forked
from tests.support.kafka import wait_until
from tests.support.released import NO_HISTORY, released_environment

DYING = Path(__file__).parents[1] / "support" / "dying_command.py"
FOLDING = ("--sample-size", "16", "--level-capacity", "16")
USERS = [f"u{number}" for number in range(12)]
SHOP = [("ada", "blur", 1), ("bob", "blur", 1), ("bob", "pulp", 1), ("cy", "pulp", 1)]


def client_of(app):
    return Client(app.where[1], app_id=app.id)


def profiles_of(app):
    index = client_of(app).export()
    return {user: set(index.items(user)) for user in index.users()}


def follower_of(source, make_app, *flags, shards=5):
    """An app that is yet to be copied, and the command that copies it."""
    events = ["--events-topic", source.topic("events")]
    target = make_app(*flags, *events, shards=shards)
    return target, ["copy", "--from-app", source.id, *target.where, *events, "--shards", shards]


@contextlib.contextmanager
def adding(app, plays):
    """Adds new items all the while, each `plays` times. It yields the events so far."""
    sent, stop, producer = [], threading.Event(), app.cluster.producer()

    def flow():
        for number in itertools.count():
            events = [(user, f"passing {number}", 1) for user in USERS] * plays
            app.send(events, producer)
            sent.extend(events)
            if stop.wait(0.02):
                return

    (thread := threading.Thread(target=flow)).start()
    try:
        wait_until(lambda: len(sent) > 40 * len(USERS) * plays, "profiles to fold")
        yield sent
    finally:
        stop.set()
        thread.join()


def copy_with_pauses(command, tmp_path, *actions):
    """Does one action after each of the first shards."""
    flag, log = tmp_path / "paused", tmp_path / "copy.log"
    process = Forked([sys.executable, DYING, flag, *command], log)
    for action in (*actions, *[lambda: time.sleep(0.3)] * (3 - len(actions))):
        wait_until(lambda: flag.exists() or process.poll() is not None, "a shard to be copied")
        assert flag.exists(), log.read_text()
        action()
        flag.unlink()
    assert process.wait(100) == 0, log.read_text()


def test_an_export_is_an_index_and_starts_a_new_app(make_app, dynsim, tmp_path):
    flags = ("--keep-items", "--expire-after", "10d")
    old, new, day, now = make_app(*flags), make_app(*flags, shards=2), 86_400_000, times.now()
    old.start()
    old.send([("gone", "blur", 1, now - 9 * day), ("dee", "stale", 1, now - 15 * day)])
    old.send([(*event, now - 9 * day) for event in SHOP] + [("dee", "blur", 1, now - 11 * day)])
    with client_of(old) as client:
        client.forget("gone")
        client.describe("pulp", "pop", "Pulp")
    dynsim("export", "backup", *old.where)
    index = SimilarityIndex.load(tmp_path / "backup")
    assert (index.items("dee"), "gone" in index) == (["blur", "stale"], False)
    assert index.description("pulp") == Description("pulp", ("pop",), "Pulp")
    assert b"gone" not in (tmp_path / "backup").read_bytes()

    client_of(old).forget("cy")
    new.send([("skipped", "blur", 1)])
    restore = ["copy", "--from-index", "backup", *new.where, "--shards", 2]
    assert "another --seed" in dynsim(*restore, "--seed", 1, status=2).stderr
    said = dynsim(*restore, "--start-from", "latest", "--forgotten-from", old.id).stderr
    assert ("skip the 1 records" in said, "--expire-after 10d --keep-items" in said) == (True, True)
    assert "exists already" in dynsim(*restore, status=2).stderr
    new.start()
    assert profiles_of(new)["dee"] == {"blur", "stale"}
    new.send([("ada", "suede", 1, now)])
    assert profiles_of(new) == {"ada": {"blur", "suede"}, "bob": {"blur", "pulp"}}
    assert client_of(new).recommend("ada", tags="pop").title.tolist() == ["Pulp"]


@pytest.mark.slow
@pytest.mark.parametrize("shards", [1, 7])
def test_no_event_is_lost_or_counted_twice_in_folded_profiles(make_app, dynsim, tmp_path, shards):
    """Profiles fold and then peel, which leaves the right items only after a clean stream."""
    flags = (*FOLDING, "--keep-items", "--checkpoint-interval", "100ms")
    old = make_app(*flags)
    first, _ = old.start(), old.start(name="b")
    kept = [
        (user, f"kept {n}", 1) for user in [*USERS, "before", "during", "queued"] for n in range(5)
    ]
    old.send(kept)
    (client := client_of(old)).forget("before")
    client.describe("kept 1", title="One")
    client.flush()
    old.cluster.expire(old.topic("events"))
    new, command = follower_of(old, make_app, *flags, shards=shards)

    def kill_a_worker_and_forget():
        first.kill()
        old.send([("queued", "more", 1)])
        old.submit("forget", user="queued")

    with adding(old, 1) as sent:
        copy_with_pauses(
            command,
            tmp_path,
            lambda: None,
            lambda: client.forget("during"),
            kill_a_worker_and_forget,
        )
        time.sleep(0.3)
    old.send([(user, item, -1) for user, item, _ in sent] + [("during", "back", 1)])
    new.start()
    expected = oracle.profiles_after([e for e in kept if e[0] in USERS] + [("during", "back", 1)])
    assert profiles_of(new) == expected
    assert new.ask(threshold=1).scores == dict.fromkeys(itertools.combinations(sorted(USERS), 2), 1)
    assert client_of(new).popular(only="kept 1").title.tolist() == ["One"]
    assert (
        sum(
            each.key().startswith(b"erasure/")
            for each in new.cluster.read_all(new.topic("manifest"))
        )
        >= 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("release", [1, 2, None])
def test_the_counts_of_any_releases_app_carry_over(make_app, tmp_path, release):
    """Each item is added twice, and counts from three adds. So a repeat or a loss shows."""
    environment = release and (released_environment(release) or pytest.skip(NO_HISTORY))
    flags = ("--min-count", "3", "--checkpoint-interval", "100ms")
    old = make_app(*flags)
    old.start(environment=environment).ready()
    new, command = follower_of(old, make_app, *flags)
    with adding(old, 2) as sent:
        copy_with_pauses(command, tmp_path)
        time.sleep(0.3)
    new.start()
    assert new.users() == []
    old.send(list(set(sent)))
    sizes = Counter(user for user, *_ in set(sent))
    assert {row.user_a: row.size_a for row in client_of(new).compare([*USERS, "nobody"])} == sizes


@pytest.mark.slow
def test_a_copy_that_is_killed_at_any_step_starts_no_worker_and_can_be_run_again(
    make_app, dynsim, tmp_path
):
    old = make_app("--keep-items", shards=2)
    old.start()
    old.send(SHOP)
    assert old.users() == ["ada", "bob", "cy"]
    new, command = follower_of(old, make_app, "--keep-items", shards=3)
    for step in itertools.count(2):  # the first only makes an empty topic
        process = Forked([sys.executable, DYING, step, *command], tmp_path / f"{step}.log")
        assert process.wait(100) == -signal.SIGKILL, (tmp_path / f"{step}.log").read_text()
        worker = new.start()
        wait_until(lambda w=worker: w.process.poll() is not None or " ready" in w.log, "a verdict")
        if worker.process.poll() is None:
            break
        assert "copy into it has not finished" in worker.refusal()
    assert step > 5
    assert profiles_of(new) == oracle.profiles_after(SHOP)
    assert "exists already" in dynsim(*command, status=2).stderr


@pytest.mark.slow
def test_what_a_copy_refuses_and_workers_whose_events_are_gone(make_app, dynsim):
    old = make_app("--level-capacity", "0")
    old.start()
    old.send([*SHOP, *(("huge", item, 1) for item in range(130_000))])
    assert len(old.users()) == 4
    new, command = follower_of(old, make_app, "--level-capacity", "0")
    assert "never kept" in dynsim(*command, "--keep-items", status=2).stderr
    assert "another --min-count" in dynsim(*command, "--min-count", 2, status=2).stderr
    without_topic = ["copy", "--from-app", old.id, *new.where]
    assert f"--events-topic {old.topic('events')}" in dynsim(*without_topic, status=2).stderr
    dynsim(*command)
    old.send([("late", "blur", 1)])
    assert "late" in old.users()
    old.cluster.expire(old.topic("events"))
    assert "no longer holds offset" in new.start().refusal()
    dynsim("accept-gap", "--yes", *new.where)
    new.start()
    assert new.users() == ["ada", "bob", "cy", "huge"]
    assert client_of(new).compare("huge", "ada").size_a == 130_000


@pytest.mark.slow
def test_a_restore_keeps_newer_descriptions_and_warns_of_what_it_may_get_wrong(make_app, dynsim):
    old = make_app("--keep-items")
    old.start()
    old.send(SHOP)
    with client_of(old) as client:
        client.forget("cy")
        client.describe("pulp", title="Old")
        client.describe("blur", title="Kept")
        dynsim("export", "backup", *old.where)
    events = ["--events-topic", old.topic("events")]

    def restore(app, *flags):
        return dynsim("copy", "--from-index", "backup", *app.where, "--shards", 3, *flags).stderr

    said = restore(make_app(), *events, "--items-topic", "", "--pairs-topic", f"{old.id}.answers")
    assert f"the app {old.id} has erased 1 of the users" in said
    assert "descriptions left out, as the app has no topic for them: 2" in said
    assert f"--pairs-topic {old.id}.answers --items-topic ''" in said
    assert "oldest records" not in said

    new = make_app("--keep-items", *events)
    with client_of(new) as client:
        client.describe("pulp", title="New")
    old.cluster.expire(old.topic("events"))
    said = restore(new, *events, "--forgotten-from", old.id)
    assert ("has lost its oldest records" in said, "bring them back" in said) == (True, False)
    new.start()
    assert client_of(new).popular().title.tolist() == ["Kept", "New"]


@pytest.mark.slow
def test_what_is_sent_during_a_copys_last_scan_goes_along(make_app, monkeypatch):
    old = make_app("--keep-items")
    old.start()
    old.send(SHOP)
    assert old.users() == ["ada", "bob", "cy"]
    new, command = follower_of(old, make_app, "--keep-items")
    scan = from_app.inputs_and_erasures

    def scan_and_send(*arguments):
        found = scan(*arguments)
        old.send([("cy", "after the cut", 1)])
        with client_of(old) as client:
            client.forget("cy")
            client.describe("blur", title="Late")
        return found

    monkeypatch.setattr(from_app, "inputs_and_erasures", scan_and_send)
    copy.main([str(word) for word in command[1:]], standalone_mode=False)
    new.start()
    assert profiles_of(new) == oracle.profiles_after(SHOP[:3])
    assert client_of(new).popular(only="blur").title.tolist() == ["Late"]


@pytest.mark.slow
def test_a_copy_reads_all_shards_through_one_client(make_app, monkeypatch):
    """A client for each would take memory that grows with their number."""
    old = make_app(shards=3)
    old.start()
    old.send(SHOP)
    assert old.users() == ["ada", "bob", "cy"]
    readers, read_on = [], ChangelogReader.read_on

    def note_and_read(reader, shard, *arguments):
        readers.append((reader, shard))
        return read_on(reader, shard, *arguments)

    monkeypatch.setattr(ChangelogReader, "read_on", note_and_read)
    copy.main([str(word) for word in follower_of(old, make_app)[1][1:]], standalone_mode=False)
    assert set(readers) == {(readers[0][0], shard) for shard in range(3)}
