"""OAuth against a real broker, with tokens from a local endpoint or from a callback."""

import base64
import json
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from dynsim.local.broker import Broker
from dynsim.local.processes import free_port
from tests.support.app import Worker

SECRET = "open-sesame"
CALLBACK_VARIABLES = {"PYTHONPATH": str(Path(__file__).parents[2])}


def token(_config="", seconds=10):
    """Unsigned, which Kafka's own validator for tests accepts."""
    expiry = int(time.time()) + seconds
    parts = [{"alg": "none"}, {"sub": "dynsim", "iat": int(time.time()), "exp": expiry}]
    encoded = [base64.urlsafe_b64encode(json.dumps(each).encode()).rstrip(b"=") for each in parts]
    return b".".join([*encoded, b""]).decode(), expiry


def no_token(_config):
    raise PermissionError("the role may not connect")


class Endpoint(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        granted = {"access_token": token()[0]}
        body = json.dumps({"error": "invalid_client"} if self.server.refuses else granted).encode()
        self.send_response(401 if self.server.refuses else 200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def oauth_broker(directory):
    port, secure = free_port(), f"127.0.0.1:{free_port()}"
    module = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule"
    overrides = {
        "listeners": f"PLAINTEXT://127.0.0.1:{port},OAUTH://{secure}",
        "listener.security.protocol.map": (
            "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,OAUTH:SASL_PLAINTEXT"
        ),
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.oauth.oauthbearer.sasl.jaas.config": f"{module} required;",
    }
    return Broker(directory / "broker", port, overrides), secure


@pytest.mark.slow
@pytest.mark.usefixtures("java")
def test_oidc_and_a_token_callback(tmp_path, dynsim):
    broker, secure = oauth_broker(tmp_path)
    endpoint = ThreadingHTTPServer(("127.0.0.1", 0), Endpoint)
    endpoint.refuses = False
    threading.Thread(target=endpoint.serve_forever, daemon=True).start()
    where = ["--bootstrap-servers", secure, "-Xsecurity.protocol=SASL_PLAINTEXT"]
    where += ["-Xsasl.mechanism=OAUTHBEARER"]
    oidc = {
        "method": "oidc",
        "client.id": "dynsim",
        "client.secret": SECRET,
        "token.endpoint.url": f"http://127.0.0.1:{endpoint.server_port}/token",
    }
    by_oidc = [*where, *(f"-Xsasl.oauthbearer.{name}={value}" for name, value in oidc.items())]
    run = [sys.executable, "-m", "dynsim", "run", "--state-dir", f"{tmp_path}/state", *by_oidc]

    def by_callback(function, *command, status=0):
        flag = ["--oauth-callback", f"tests.service.test_oauth:{function}"]
        return dynsim(*command, *where, *flag, env=CALLBACK_VARIABLES, status=status).stderr

    with broker:
        worker = Worker(run, None, tmp_path / "log", {"no_proxy": "127.0.0.1"})
        try:
            worker.wait_for_log("ready")
            assert "0 pairs among 0 users" in by_callback(
                "token", "query", "pairs", "--threshold", 1
            )
            assert "the role may not connect" in by_callback("no_token", "status", status=1)
            assert "cannot load" in by_callback("absent", "status", status=2)
            endpoint.refuses = True
            worker.wait_for_log("got no OAuth token")
            said = dynsim("status", *by_oidc, env={"no_proxy": "127.0.0.1"}, status=1).stderr
        finally:
            worker.kill()
            broker.kill()
            endpoint.shutdown()
    assert '"invalid_client"} (401)' in worker.log
    assert "invalid_client" in said
    assert SECRET not in worker.log + said
