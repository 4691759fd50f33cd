import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from dynsim.local.jars import missing_tools
from tests.support.app import App
from tests.support.forked import Forked
from tests.support.kafka import quick_broker
from tests.support.proxy import Proxy
from tests.support.released import NO_HISTORY

ADDRESS_VARIABLE = "TEST_BOOTSTRAP_SERVERS"


def start_shared_broker(config):
    directory = tempfile.TemporaryDirectory(prefix="dynsim-test-")
    config.add_cleanup(directory.cleanup)
    broker = quick_broker(Path(directory.name))
    config.add_cleanup(broker.kill)
    # Over a few minutes, Java's optimiser takes more CPU than it saves.
    os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")
    broker.start()
    os.environ[ADDRESS_VARIABLE] = broker.address
    os.environ["TEST_SESSION_MS"] = "3000"


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    """Parallel test processes share one broker, so it must be up before they are."""
    parallel = getattr(session.config.option, "numprocesses", None)
    if parallel and ADDRESS_VARIABLE not in os.environ and not missing_tools():
        start_shared_broker(session.config)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Where a slow test has ten cases or more, three in four of them count as exhaustive."""
    slow = [item for item in items if item.get_closest_marker("slow")]
    cases, seen = Counter(item.function for item in slow), Counter()
    for item in slow:
        if cases[item.function] >= 10 and seen[item.function] % 4:
            item.add_marker(pytest.mark.exhaustive)
        seen[item.function] += 1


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
        apps[-1].forks = True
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


def run_forked(command, cwd):
    with tempfile.TemporaryDirectory() as folder:
        out, errors = Path(folder, "out"), Path(folder, "errors")
        process = Forked(command, out, errors, cwd=cwd)
        try:
            status = process.wait(200)
        finally:
            process.kill()
        return subprocess.CompletedProcess(command, status, out.read_bytes(), errors.read_bytes())


@pytest.fixture
def dynsim(tmp_path):
    """Runs the command in the test's folder, and checks its exit status."""

    def run(*arguments, status=0, stdin=b"", env=None):
        command = [sys.executable, "-m", "dynsim", *map(str, arguments)]
        if stdin or env:  # a real pipe, or variables that may count from the first import
            streams = {"input": stdin, "capture_output": True}
            done = subprocess.run(
                command, **streams, cwd=tmp_path, env=os.environ | (env or {}), timeout=200
            )
        else:
            done = run_forked(command, tmp_path)
        done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run
