"""A real server of a saved index. Its answers are the library's, and its refusals name causes."""

import json
import random
import signal
import socket
from pathlib import Path
from urllib.parse import urlencode

import jsonschema
import pytest
from openapi_spec_validator import validate

from dynsim import SimilarityIndex
from dynsim.core.queries import parse_query
from dynsim.http.questions import LISTS
from tests.core.test_filters import questions, shop
from tests.support.kafka import wait_until
from tests.support.server import JSON, Server
from tests.support.streams import index_of

ODD = "a/b?c=d&e #é+%20\n<\0>"
EVENTS, DESCRIBED = shop(random.Random(0), users=200, items=300)
INDEX = index_of(
    [*EVENTS, (ODD, ODD, 1), (ODD, 1, 1), *((n, "same", 1) for n in range(1003))], keep_items=True
)
INDEX.describe_all(DESCRIBED)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    INDEX.save(path := tmp_path_factory.mktemp("served") / "index")
    return path


@pytest.fixture(scope="module")
def server(saved):
    with Server(saved.with_name("log"), saved) as server:
        yield server.ready()


def test_both_methods_give_the_librarys_rows_in_the_documented_form(server):
    validate(document := server.request("/openapi.json").body)
    for query in questions(random.Random(1), 40, users=200, items=300):
        query = {name: value for name, value in query.items() if value != []} | {
            "exclude": ["unheld"]
        }
        if query["type"] == "recommend":
            query.setdefault("items", [1])
        found = INDEX.ask(
            parse_query(({"fallback": True} if query["type"] == "recommend" else {}) | query)
        )
        path = f"/v1/{query.pop('type')}"
        in_url = urlencode(
            {LISTS.get(name, name): value for name, value in query.items()}, doseq=True
        )
        expected = {
            "rows": found.to_polars().to_dicts(),
            "unknown_users": list(found.unknown_users),
            "unknown_items": list(found.unknown_items),
            "lag_seconds": 0,
        }
        assert (
            server.request(f"{path}?{in_url}").body == server.request(path, query).body == expected
        )
        post = document["paths"][path]["post"]
        for value, part in ((query, post["requestBody"]), (expected, post["responses"]["200"])):
            jsonschema.validate(value, part["content"]["application/json"]["schema"])


def test_the_other_routes_and_ids_with_any_character(server, dynsim, saved):
    assert server.column("item", "items", user=ODD, fresh="true") == ["1", ODD]
    assert server.ask("items", user="null")["unknown_users"] == ["null"]
    assert server.ask("descriptions", item=[2, "none"])["rows"] == [
        {"item": "2", "tags": ["even"], "title": "Title 2", "hidden": False}
    ]
    for route, parameters, arguments in (
        (
            "neighbors",
            {"user": "u1", "measure": "1,0,0,2", "top_k": 3},
            ["u1", "--measure", "1,0,0,2", "--top-k", 3],
        ),
        ("compare", {"user": ["u1", "u2", "nobody"]}, ["u1", "u2", "nobody"]),
        ("recommend", {"user": "u1", "explain": 1}, ["u1", "--explain", "--fallback"]),
    ):
        printed = dynsim(route, saved, *arguments, "--output-format", "jsonl").stdout
        assert server.ask(route, **parameters)["rows"] == list(
            map(json.loads, printed.splitlines())
        )
    assert server.ask("recommend", user="nobody", fallback="false")["rows"] == []
    assert server.request("/v1/popular", method="HEAD")[:2] == (200, b"")
    crowd = server.ask("neighbors", user=7, threshold=0.5)
    assert (len(crowd["rows"]), crowd["truncated"]) == (1000, True)
    assert server.metric("dynsim_http_requests_total", route="compare", status="200") >= 1
    assert server.metric("dynsim_server_users") == len(INDEX)


@pytest.mark.parametrize(
    ("path", "body", "status", "cause"),
    [
        ("recommend?user=a&topk=3", None, 400, "'topk'; did you mean top_k?"),
        ("recommend?user=a&tags=x", None, 400, "did you mean tag?"),
        ("recommend?user=a&user=b", None, 400, "user is given twice"),
        ("recommend?user=a&top_k=1001", None, 400, "top_k must be at most 1,000"),
        ("recommend?user=a&top_k=x", None, 400, "top_k must be a whole number"),
        ("recommend?user=a&novelty=nan", None, 400, "novelty must be"),
        ("recommend?user=a&explain=maybe", None, 400, "explain must be true or false"),
        ("recommend?user=a&fresh=2", None, 400, "fresh must be true or false"),
        ("recommend?user=%ff", None, 400, "not UTF-8"),
        ("recommend?user=", None, 400, "the user is empty"),
        ("recommend", None, 400, "needs user or items"),
        ("popular?offset=10001", None, 400, "offset must be at most 10,000"),
        ("popular?top_k=1", {"top_k": 2}, 400, "both in the URL and in the body"),
        ("popular", {"id": "q"}, 400, "unknown field 'id'"),
        ("popular", [], 400, "must be an object"),
        ("popular", b"{", 400, "not valid JSON"),
        pytest.param("popular", b"[" * 99_999, 400, "nested", id="deep"),
        pytest.param("popular?only=" + "x" * 70_000, None, 400, "65,536 bytes", id="long"),
        ("compare", {"users": list(range(101))}, 400, "users must be at most 100"),
        ("pairs", None, 404, "there is no GET '/v1/pairs'"),
        ("events", None, 405, "there is no GET"),
        ("events", [], 403, "--allow-writes"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(server, path, body, status, cause):
    reply = server.request(f"/v1/{path}", body)
    assert (reply.status, cause in reply.body["error"]) == (status, True), reply.body


def raw(server, data):
    connection = socket.create_connection(("127.0.0.1", server.port), 30)
    connection.sendall(data)
    return connection


def status_on(connection):
    with connection:
        return int(connection.recv(4096).split()[1])


def test_what_is_too_long_is_refused_before_it_has_all_come(server):
    post = b"POST /v1/popular HTTP/1.1\r\nHost: localhost\r\n"
    assert status_on(raw(server, post + b"Content-Length: 1048577\r\n\r\n")) == 413
    chunked = post + b"Transfer-Encoding: chunked\r\n\r\nffffff\r\n"
    assert status_on(raw(server, chunked + b" " * 1_048_577)) == 413
    assert status_on(raw(server, post + b"Cookie: " + b"x" * 65_536)) == 431


def test_other_sites_get_nothing_unless_they_are_named(server, saved, tmp_path):
    site = {"Origin": "https://shop.example"}
    assert "Access-Control-Allow-Origin" not in server.request("/v1/popular", headers=site).headers
    for host, status in (("rebound.example", 403), ("localhost:1", 200), ("[::1]:1", 200)):
        assert server.request("/v1/popular", headers={"Host": host}).status == status
    (tmp_path / "keys").write_text("old-secret\r\n\r\nnew-secret\r\n")
    flags = ["--api-key-file", tmp_path / "keys", "--cors-origin", "https://shop.example/"]
    with Server(tmp_path / "log", saved, *flags, "--log-level", "debug") as locked:
        for given in ("", "Bearer", "Bearer old", "Basic old-secret", "Bearer é"):
            assert locked.request("/v1/info", headers={"Authorization": given}).status == 401
        for key in ("old-secret", "new-secret"):
            headers = site | {"Authorization": f"Bearer {key}", "Host": "api.example"}
            reply = locked.request("/v1/popular", headers=headers)
            assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (
                200,
                site["Origin"],
            )
        assert locked.request("/readyz").status == locked.request("/").status == 200
        locked.stop()
        assert "secret" not in locked.log


def test_it_refuses_to_start_unsafely(dynsim, saved, tmp_path):
    (tmp_path / "empty").write_text("\n")
    for flags, cause in (
        (["--host", "0.0.0.0"], "--api-key-file"),
        (["--api-key-file", "empty"], "holds no key"),
        (["--allow-writes"], "only read"),
        (["--cors-origin", "shop.example"], "such as https://"),
    ):
        assert cause in dynsim("serve", saved, *flags, status=2).stderr


def test_overload_is_turned_away_and_a_signal_lets_open_requests_finish(saved, tmp_path):
    with Server(tmp_path / "log", saved, "--max-waiting", 3, "--wait-timeout", "15s") as server:
        connections = [server.ready().connect() for _ in range(20)]
        for each in connections:
            each.request("GET", "/healthz")
            each.getresponse().read()
        server.process.send_signal(signal.SIGSTOP)
        wait_until(
            lambda: "stopped" in Path(f"/proc/{server.process.pid}/status").read_text(), "a pause"
        )
        for each in connections:
            each.request("GET", "/v1/popular")
        server.thaw()
        replies = [each.getresponse() for each in connections]
        assert sorted(each.status for each in replies if each.read()) == [200] * 3 + [503] * 17

        head = b"POST /v1/popular HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n{"
        half_sent = raw(server, head)
        server.ask("popular")
        server.process.terminate()
        assert connections[0].sock.recv(1) == b""
        half_sent.sendall(b"}")
        assert status_on(half_sent) == 200
        assert server.process.wait(30) == 0


def test_an_index_without_items_serves_neighbours(tmp_path):
    SimilarityIndex.from_sets({"ada": [1], "bob": [1]}).save(tmp_path / "index")
    with Server(tmp_path / "log", tmp_path / "index") as server:
        assert server.column("user_b", "neighbors", user="ada") == ["bob"]
        assert "keep_items" in server.request("/v1/popular", {}, JSON).body["error"]
