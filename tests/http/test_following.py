"""A real server that follows real workers, through deaths, an outage, an upgrade and a reset."""

import json
import random

import pytest

from dynsim.core.events import CLEAR, REMOVE, Event
from dynsim.errors import InputError
from dynsim.formats.event_messages import MappedEncoder
from dynsim.formats.mapping import FieldMapping
from dynsim.kafka.connection import Connection
from dynsim.service.runtime.upgrade import SERVER_PREFIX, formats_of
from dynsim.service.settings import App
from dynsim.service.state.connecting import connect
from dynsim.service.topics import Topics
from tests.core.test_filters import shop
from tests.support import oracle
from tests.support.kafka import wait_until
from tests.support.released import NO_HISTORY, released_environment
from tests.support.server import JSON, Server

EVENTS = shop(random.Random(0), users=60, items=50)[0]
PATIENT = ("--wait-timeout", "15s")


def check(server, events, **options):
    rows = server.ask("popular", top_k=99, **options)["rows"]
    assert [(row["item"], row["score"]) for row in rows] == oracle.page(
        oracle.popular(oracle.profiles_after(events)), 99
    )


def is_fresh(server):
    return server.request("/v1/popular?fresh=true").status == 200


def test_a_caller_reads_its_own_writes_in_the_apps_own_form(make_app, tmp_path):
    form = ["--user-field", "actor.id", "--add-values", "like", "--remove-values", "unlike"]
    app = make_app("--keep-items", *form)
    app.flags += ["--items-topic", app.topic("shelf")]
    with Server(tmp_path / "log", *app.where, "--allow-writes", *PATIENT) as server:
        assert (server.request("/healthz").status, server.request("/readyz").status) == (200, 503)
        app.start()
        server.ready()
        wait_until(lambda: "actor" in server.log, "the form")
        for start in range(0, len(EVENTS), 200):
            server.send(EVENTS[start : start + 200])
            check(server, EVENTS[: start + 200], fresh="true")
        first = json.loads(app.cluster.read_all(app.topic("events"))[0].value())
        assert (first.keys(), first["op"]) == ({"actor", "item", "op"}, "like")

        good = {"user": "eve", "item": "x"}
        for body, headers, status in (
            ([good, {"user": "eve"}], JSON, 400),
            ([good, good | {"op": "like"}], JSON, 400),
            ([good | {"opp": "remove"}], JSON, 400),
            (good, JSON, 400),
            ([good], JSON | {"Origin": "https://other.example"}, 403),
            ([good], JSON | {"Origin": "null"}, 403),
            ([good], {"Content-Type": "text/plain"}, 415),
        ):
            assert server.request("/v1/events", body, headers).status == status
        app.produce({"title": "Zero", "tags": "a|b", "hidden": "no"}, "0", topic="shelf")
        app.ask("forget", user="u1")
        assert server.column("title", "popular", tag="b", fresh="true") == ["Zero"]
        check(server, [each for each in EVENTS if each[0] != "u1"])

        where = App(Connection(app.where[1]), Topics.of(app.id))
        ((name, newest),) = formats_of(where, connect(where), []).items()
        assert (name.startswith(SERVER_PREFIX), newest) == (True, 3)
        server.stop()
    assert not app.dead_letters()


def test_it_will_not_write_to_an_app_of_change_events(make_app, dynsim):
    app = make_app("--event-format", "debezium")
    app.start().ready()
    said = dynsim("serve", *app.where, "--port", 0, "--allow-writes", status=2).stderr
    assert "changes to a table" in said


@pytest.mark.parametrize(
    ("mapping", "key", "value"),
    [
        ({"sign_field": "qty"}, "7", {"user": "7", "item": "x", "qty": -1}),
        ({"add_values": ("remove",)}, "7", {"user": "7", "item": "x", "op": -1}),
        (
            {"key_separator": ":", "item_field": "a.b"},
            "7:x",
            {"user": "7", "a": {"b": "x"}, "op": "remove"},
        ),
    ],
)
def test_events_take_the_form_of_a_mapping(mapping, key, value):
    encoded = MappedEncoder(FieldMapping(**mapping)).encode(Event("7", "x", REMOVE, None))
    assert (encoded[0].decode(), json.loads(encoded[1])) == (key, value)


@pytest.mark.parametrize(
    "mapping",
    [
        {"op_field": ""},
        {"null_is_remove": True},
        {"item_field": "user.id"},
        {"ignore_values": ("remove", "-1")},
    ],
)
def test_a_mapping_that_cannot_be_written_is_refused(mapping):
    with pytest.raises(InputError):
        MappedEncoder(FieldMapping(**mapping))


@pytest.mark.parametrize("mapping", [{"sign_field": "qty"}, {"key_separator": ":"}])
def test_a_clear_is_refused_where_it_could_not_be_written_or_kept_in_order(mapping):
    with pytest.raises(InputError, match="no way to clear"):
        MappedEncoder(FieldMapping(**mapping)).encode(Event("7", None, CLEAR, None))


@pytest.mark.slow
def test_it_answers_while_workers_die_and_kafka_is_away(make_app, proxy, tmp_path):
    app = make_app("--keep-items", "--checkpoint-interval", "200ms")
    first, _ = app.start(), app.start(name="b")
    app.send(EVENTS[:300])
    flags = ["--bootstrap-servers", proxy.address, "--app-id", app.id, "--allow-writes"]
    with Server(tmp_path / "log", *flags, "--wait-timeout", "2s") as server:
        wait_until(lambda: is_fresh(server), "a fresh answer")
        first.kill()
        check(server, EVENTS[:300])
        app.send(EVENTS[300:400])
        wait_until(lambda: is_fresh(server), "the other worker to take over")
        check(server, EVENTS[:400])

        with proxy.down():
            app.send(EVENTS[400:])
            wait_until(lambda: server.metric("dynsim_server_lag_seconds") > 12, "the lag to show")
            check(server, EVENTS[:400])
            assert server.ask("popular")["lag_seconds"] > 12
            assert (server.request("/readyz").status, is_fresh(server)) == (200, False)
            assert server.request("/v1/events", [{"user": "x", "op": "clear"}]).status == 503
        wait_until(lambda: server.ask("popular")["lag_seconds"] < 2, "it to catch up", 120)
        check(server, EVENTS)
        with proxy.down():
            server.stop()


@pytest.mark.slow
def test_it_notices_an_upgrade_and_a_reset(make_app, dynsim, tmp_path):
    second = released_environment(2) or pytest.skip(NO_HISTORY)
    app = make_app("--keep-items")
    older = app.start(environment=second)
    with Server(tmp_path / "log", *app.where, "--allow-writes", *PATIENT) as server:
        server.ready().send(EVENTS)
        wait_until(lambda: is_fresh(server), "a fresh answer")
        check(server, EVENTS)
        older.stop()
        newer = app.start().ready()
        app.produce({"hidden": True}, "0", topic="items")
        assert app.ask("popular").messages
        assert server.column("item", "popular", only=[0, 1], fresh="true") == ["1"]

        newer.stop()
        dynsim("reset", "--yes", "--start-from", "latest", *app.where)
        wait_until(lambda: server.request("/v1/popular").status == 503, "it to notice")
        app.start()
        server.ready().send([("ada", 1, 1)])
        check(server, [("ada", 1, 1)], fresh="true")
