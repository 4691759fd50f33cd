"""A stand-in for a Schema Registry. TEST_REGISTRY_URL names a real one, for the tests that can."""

import contextlib
import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

NOT_FOUND = 404, {"error_code": 40403, "message": "none"}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address, server = urlsplit(self.path), self.server
        subject = parse_qs(address.query).get("subject", [""])[0]
        match [unquote(step) for step in address.path.strip("/").split("/")]:
            case ["schemas", "ids", number]:
                found = server.in_context.get((subject, number)) or server.schemas.get(number)
            case ["schemas", "guids", guid]:
                found = server.schemas.get(str(uuid.UUID(guid).int))
                if not found:  # as a registry from before GUIDs answers
                    return self.answer(404, {"error_code": 404, "message": "none"})
            case ["subjects", subject, "versions", _]:
                found = server.subjects.get(subject)
        if found and "format" in parse_qs(address.query):
            if not (descriptor := server.descriptors.get(found["schema"])):
                return self.answer(501, {"error_code": 501, "message": "no such format"})
            found = found | {"schema": descriptor}
        return self.answer(*((200, found) if found else NOT_FOUND))

    def do_POST(self):
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        subject, server = unquote(urlsplit(self.path).path.split("/")[2]), self.server
        known = (n for n, each in server.schemas.items() if each == schema)
        number = next(known, str(len(server.schemas) + 1))
        server.schemas[number] = schema
        server.subjects[subject] = schema | {"id": int(number), "subject": subject, "version": 1}
        self.answer(200, server.subjects[subject])

    def answer(self, status, body):
        body = json.dumps(body).encode()
        if self.server.failures:
            status, body = self.server.failures.pop()
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


class StandIn(ThreadingHTTPServer):
    """It has its port from the start, and refuses connections until it is serving."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler, bind_and_activate=False)
        self.server_bind()
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.schemas, self.subjects, self.in_context, self.failures = {}, {}, {}, []
        self.descriptors = {}  # in base 64, by their text

    @contextlib.contextmanager
    def serving(self):
        self.server_activate()
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield self
        finally:
            self.shutdown()
            self.server_close()
