import json
import shutil
import subprocess

import pytest

from tests.support.schemas import validator


def headers(message):
    return {name: value.decode() for name, value in message.headers()}


def test_a_malformed_event_goes_to_the_dead_letters_and_the_stream_goes_on(app):
    app.start()
    bad = {
        b"{oops": "not valid JSON",
        b"\x81\xa4user": "not valid MessagePack",
        b'{"user": "ada"}': "'item'",
        b'{"user": "ada", "item": 1, "op": "like"}': "the op 'like'",
        b'[{"user": "ada", "item": 5}, 7]': "event 1 of the list",
        b"\x00\x00\x00\x01\x02{}": "--schema-registry-url",
        None: "--null-is-remove",
    }
    for value in bad:
        app.produce(value, b"key", partition=1, headers={"trace": b"7"})
        app.produce({"user": "ada", "item": 1}, partition=1)
    app.produce({"user": "bob", "item": 1})
    assert app.ask(threshold=0.1).scores == {("ada", "bob"): 1}
    letters = app.dead_letters()
    assert [letter.value() for letter in letters] == list(bad)
    for number, letter in enumerate(letters):
        found = headers(letter)
        validator("dead-letter-headers").validate(found)
        assert bad[letter.value()] in found.pop("dynsim.reason")
        assert letter.key() == b"key"
        source = {"topic": app.topic("events"), "partition": "1", "offset": str(2 * number)}
        assert found == {"trace": "7"} | {f"dynsim.{k}": v for k, v in source.items()}


def test_headers_that_the_client_cannot_read_and_a_deleted_dead_letter_topic(app):
    if not shutil.which("kcat"):
        pytest.skip("KCAT WAS NOT TESTED: it is not installed")
    worker = app.start()
    command = ["kcat", "-P", "-b", app.where[1], "-t", app.topic("events"), "-H", b"caf\xe9=v"]
    subprocess.run(command, input=b"junk", check=True, timeout=60)
    app.ask("users")
    assert "dynsim.truncated" in headers(app.dead_letters()[0])
    app.cluster.delete(app.topic("dead-letters"))
    assert app.topic("dead-letters") in worker.refusal()


def test_huge_messages_get_through_or_are_cut_with_a_mark(app):
    app.start()
    app.producer = app.cluster.producer(**{"compression.type": "zstd", "message.max.bytes": 10**8})
    app.produce(b"x" * 5_000_000, b"k" * 100_000)
    app.produce([{"user": "u" * 1000, "item": item} for item in range(10_000)])
    app.flush()
    app.produce([{"user": 1, "item": 1}] * 100_001)
    app.flush()
    app.produce({"user": 1, "item": 1, "padding": "x" * (17 << 20)})
    (comparison,) = app.ask("compare", users=["u" * 1000, 1]).messages
    assert (comparison["size_a"], comparison["size_b"]) == (10_000, 0)
    notes = [headers(letter) for letter in app.dead_letters()]
    assert "key 100000 bytes, value 5000000 bytes" in {note["dynsim.truncated"] for note in notes}
    reasons = " ".join(note["dynsim.reason"] for note in notes)
    assert "more than 100,000 events" in reasons
    assert "longer than 16,777,216 bytes" in reasons


def test_a_malformed_query_gets_a_failed_done_that_names_the_cause(app):
    app.start()
    app.send([("ada", item, 1) for item in range(9)] + [("bob", 1, 1)])
    for fields, cause in [
        ({"treshold": 0.5}, "did you mean threshold"),
        ({"threshold": 2}, "threshold"),
        ({"threshold": "high"}, "threshold"),
        ({}, "threshold"),
        ({"type": "pair"}, "did you mean pairs"),
        ({"threshold": 0.5, "measure": "hamming"}, "universe_size"),
        (
            {"threshold": 0.01, "measure": "hamming", "universe_size": 8, "recall": 1},
            "universe_size",
        ),
        ({"type": "compare", "users": ["x" * 1000] * 200}, "longer than"),
    ]:
        done = app.ask(**fields).done
        validator("done").validate(done)
        assert (done["status"], done["error_kind"]) == ("failed", "query")
        assert cause in done["error"]
    offset = app.cluster.end_offsets(app.topic("queries"))[0]
    app.produce(b"\xff not a query", topic="queries")
    app.flush()
    assert "not valid JSON" in app.answer(f"{app.topic('queries')}[0]@{offset}").done["error"]


def test_a_query_fails_at_its_deadline_and_the_queue_has_a_limit(make_app):
    app = make_app("--query-timeout", "6s", "--max-queued-queries", "2")
    app.start().ready()
    producer = app.cluster.producer(**{"transactional.id": app.id})
    producer.begin_transaction()
    app.send([("ada", 1, 1)], producer)
    queries = [app.submit(threshold=0.5) for _ in range(3)]
    errors = [app.answer(query).done["error"] for query in queries]
    assert all("deadline of 6s" in error and "open transaction" in error for error in errors[:2])
    assert "2 queries are queued" in errors[2]
    producer.commit_transaction()
    assert app.ask(threshold=0.5).done["users"] == 1


@pytest.mark.slow
def test_a_join_that_passes_its_deadline_is_abandoned(make_app):
    app = make_app("--query-timeout", "8s")
    app.start().ready()
    app.send([(user, "hit", 1) for user in range(40_000)])
    assert "join tasks" in app.ask(threshold=0.5, top_k=1, method="bands").done["error"]
    assert app.ask(threshold=0.5, max_pairs=5).done["status"] == "truncated"


def test_a_wrong_mapping_stops_the_worker_and_loses_nothing(app, dynsim):
    for number in range(3000):
        app.produce({"who": {"id": number % 2}, "what": number // 2}, str(number % 2))
    app.flush()
    refusal = app.start().refusal()
    assert '{"who": {"id":' in refusal
    assert "--user-field" in refusal
    assert "dead letter" in dynsim("check", *app.where, status=2).stdout
    mapping = ("--user-field", "who.id", "--item-field", "what")
    shown = dynsim("check", *mapping, "--output-format", "jsonl", *app.where).stdout.splitlines()
    assert len(shown) == 10
    assert json.loads(shown[0])["item"] == "0"
    app.start(*mapping)
    (comparison,) = app.ask("compare", users=[0, 1]).messages
    lost = len(app.dead_letters())
    assert lost < 1000
    assert comparison["size_a"] + comparison["size_b"] == 3000 - lost
