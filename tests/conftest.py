import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from dynsim.local.jars import missing_tools
from tests.support.app import App
from tests.support.kafka import quick_broker
from tests.support.proxy import Proxy
from tests.support.released import NO_HISTORY

ADDRESS_VARIABLE = "TEST_BOOTSTRAP_SERVERS"


def start_shared_broker(config):
    directory = tempfile.TemporaryDirectory(prefix="dynsim-test-")
    config.add_cleanup(directory.cleanup)
    broker = quick_broker(Path(directory.name))
    config.add_cleanup(broker.kill)
    broker.start()
    os.environ[ADDRESS_VARIABLE] = broker.address
    os.environ["TEST_SESSION_MS"] = "3000"
    # Any other Java program is short-lived, and would spend most of its time being optimised.
    os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Parallel test processes share one broker, so it must be up before they are."""
    parallel = getattr(session.config.option, "numprocesses", None)
    if parallel and ADDRESS_VARIABLE not in os.environ and not missing_tools():
        start_shared_broker(session.config)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    # A shallow clone is a fair way to run CI, and only it lacks the history.
    if (
        report.skipped
        and os.environ.get("TEST_NO_SKIPS")
        and NO_HISTORY not in str(report.longrepr)
    ):
        report.outcome, report.longrepr = "failed", f"no skips are allowed: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def java():
    if problem := missing_tools():
        pytest.skip(f"KAFKA WAS NOT TESTED: {problem}")


@pytest.fixture(scope="session")
def kafka(request):
    if ADDRESS_VARIABLE not in os.environ:
        request.getfixturevalue("java")
        start_shared_broker(request.config)
    return os.environ[ADDRESS_VARIABLE]


@pytest.fixture
def make_app(kafka, tmp_path):
    apps = []

    def make(*flags, **options):
        apps.append(App(kafka, tmp_path / f"app-{len(apps)}", *flags, **options))
        return apps[-1]

    yield make
    for app in apps:
        app.close()
        print(app.logs())


@pytest.fixture
def app(make_app):
    return make_app()


@pytest.fixture
def proxy(kafka):
    with Proxy(kafka) as proxy:
        yield proxy


@pytest.fixture
def dynsim(tmp_path):
    """Runs the command in the test's folder, and checks its exit status."""

    def run(*arguments, status=0, stdin=b"", env=None):
        done = subprocess.run(
            [sys.executable, "-m", "dynsim", *map(str, arguments)],
            input=stdin,
            capture_output=True,
            cwd=tmp_path,
            env=os.environ | (env or {}),
            timeout=200,
        )
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
