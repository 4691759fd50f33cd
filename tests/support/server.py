"""A real `dynsim serve` process, and calls to it."""

import http.client
import json
import sys
from typing import NamedTuple
from urllib.parse import urlencode

from tests.support.app import Worker

JSON = {"Content-Type": "application/json"}


class Reply(NamedTuple):
    status: int
    body: dict
    headers: dict


class Server(Worker):
    def __init__(self, log, *flags, forked=True):
        command = [sys.executable, "-m", "dynsim", "serve", "--port", "0", *map(str, flags)]
        super().__init__(command, None, log, forked=forked)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        print(self.log)

    def connect(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=30)

    def request(self, path, body=None, headers=JSON, method=None):
        """A body that is not bytes goes as JSON."""
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection = self.connect()
        connection.request(method or ("GET" if body is None else "POST"), path, data, headers)
        response = connection.getresponse()
        text = response.read()
        connection.close()
        is_json = text and response.headers["Content-Type"] == "application/json"
        return Reply(response.status, json.loads(text) if is_json else text, response.headers)

    def ask(self, route, **parameters):
        reply = self.request(f"/v1/{route}?{urlencode(parameters, doseq=True)}")
        assert reply.status == 200, reply.body
        return reply.body

    def column(self, name, route, **parameters):
        return [row[name] for row in self.ask(route, **parameters)["rows"]]

    def send(self, events):
        sent = [dict(zip(("user", "item", "op"), each, strict=True)) for each in events]
        assert self.request("/v1/events", sent)[:2] == (202, {"accepted": len(sent)})
