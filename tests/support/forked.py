"""Starts real processes of dynsim by a fork from one that has imported it already.

The tests start hundreds, and an import of dynsim takes more CPU than most of them go on to use.
"""

import ctypes
import functools
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import threading
import time

_PR_SET_PDEATHSIG = 1
_asking = threading.Lock()


@functools.cache
def _parent():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-P", __file__], **pipes, start_new_session=True)


def _ask(request):
    with _asking:
        print(json.dumps(request), file=_parent().stdin, flush=True)
        return json.loads(_parent().stdout.readline())


class Forked:
    """As much of `Popen` as the tests use. Its streams are files."""

    def __init__(self, command, out, errors=None, cwd="."):
        streams = [str(path) for path in (os.devnull, out, errors or out)]
        arguments = [str(each) for each in command[1:]]
        self.pid = _ask([arguments, streams, os.path.abspath(cwd), dict(os.environ)])
        self.returncode = None

    def poll(self):
        if self.returncode is None:
            self.returncode = _ask(self.pid)
        return self.returncode

    def wait(self, timeout=600):
        deadline = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.02)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    terminate = functools.partialmethod(send_signal, signal.SIGTERM)
    kill = functools.partialmethod(send_signal, signal.SIGKILL)


def _serve():
    """Returns only in a child, with what that is to run."""
    with open(os.dup(0)) as requests, open(os.dup(1), "w") as replies:
        for request in map(json.loads, requests):
            if isinstance(request, int):
                ended, status = os.waitpid(request, os.WNOHANG)
                reply = os.waitstatus_to_exitcode(status) if ended else None
            else:
                for path in request[1][1:]:
                    open(path, "ab").close()
                if not (reply := os.fork()):
                    return request
            print(json.dumps(reply), file=replies, flush=True)
    sys.exit()


def _become(arguments, streams, cwd, environment):
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    for number, path in enumerate(streams):
        with open(path, "ab" if number else "rb") as file:
            os.dup2(file.fileno(), number)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__")
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    for module in ("dynsim.cli.main", "dynsim.service.worker"):
        importlib.import_module(module)
    gc.freeze()  # or each child's collections would copy every page
    _become(*_serve())
