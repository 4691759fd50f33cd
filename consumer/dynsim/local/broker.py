"""A real single-node Apache Kafka on the loopback address, for development and tests."""

import base64
import socket
import subprocess
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from dynsim.errors import DynsimError
from dynsim.local import processes
from dynsim.local.jars import java_command

_SECONDS_TO_START = 120
_SECONDS_TO_FENCE = 6
_STARTED, _FENCED = b"Kafka Server started", b"Fencing broker"
_QUICK_START = "-XX:TieredStopAtLevel=1"
_SINGLE_NODE = {
    "process.roles": "broker,controller",
    "node.id": "1",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT",
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": "0",
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "2",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "transaction.state.log.num.partitions": "2",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "1000",
    "share.coordinator.state.topic.replication.factor": "1",
    "share.coordinator.state.topic.min.isr": "1",
    "log.cleaner.dedupe.buffer.size": str(32 << 20),
    "log.index.size.max.bytes": str(1 << 20),
}


class Broker:
    """`overrides` are server properties. Its data stays in `directory` for the next start."""

    def __init__(
        self, directory: Path, port: int = 0, overrides: Mapping[str, str] | None = None
    ) -> None:
        self.directory, self.port = directory.resolve(), port or processes.free_port()
        self.log = self.directory / "broker.log"
        self._overrides = dict(overrides or {})
        self.process: subprocess.Popen[bytes] | None = None
        self.cluster_id = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Returns when it takes requests."""
        server = java_command("kafka.Kafka", "-Xmx1g", "-XX:+UseParallelGC")
        self._check_port()
        settings = {"listeners": f"PLAINTEXT://{self.address}"} | self._overrides
        try:
            if not (self.directory / "data" / "meta.properties").exists():
                self._format(settings)
            elif not (self.directory / "data" / ".kafka_cleanshutdown").exists():
                self._fence_last_run()
            self._launch(server, settings)
            self._wait_until_started()
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        if self.process:
            processes.stop(self.process)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def failure(self) -> DynsimError:
        lines = self.log.read_text(errors="replace").splitlines()
        causes = [line for line in lines if "Exception" in line or " ERROR " in line] or lines[-1:]
        return DynsimError(f"Kafka stopped: {' '.join(causes[-1:])} (see {self.log})")

    def _check_port(self) -> None:
        try:
            socket.create_server(("127.0.0.1", self.port)).close()
        except OSError as error:
            raise DynsimError(
                f"cannot listen on {self.address} ({error.strerror}); choose another --port"
            ) from None

    def _quorum(self) -> tuple[str, str]:
        """This node's address as a controller, and the list of all the controllers."""
        controller = f"127.0.0.1:{processes.free_port()}"
        return controller, f"1@{controller}"

    def _launch(self, command: list[str], settings: Mapping[str, str]) -> subprocess.Popen[bytes]:
        controller, voters = self._quorum()
        listeners = filter(None, [settings.get("listeners"), f"CONTROLLER://{controller}"])
        settings = {
            **_SINGLE_NODE,
            **settings,
            "listeners": ",".join(listeners),
            "controller.quorum.voters": voters,
            "log.dirs": f"{self.directory}/data",
        }
        self.directory.mkdir(parents=True, exist_ok=True)
        path = self.directory / "server.properties"
        path.write_text("".join(f"{name}={_escaped(value)}\n" for name, value in settings.items()))
        self.log.write_bytes(b"")
        self.process = processes.spawn([*command, str(path)], self.log)
        return self.process

    def _format(self, settings: Mapping[str, str]) -> None:
        tool = java_command("kafka.tools.StorageTool", _QUICK_START)
        if self._launch(
            [*tool, "format", f"--cluster-id={self.cluster_id}", "-c"], settings
        ).wait():
            raise self.failure()

    def _fence_last_run(self) -> None:
        """Runs the controller alone, until it has given up on the broker that was killed.

        Otherwise the new broker leads under the old one's session. When that ends, Kafka 4.4 can
        drop the transaction markers that it has queued, and those transactions hang for ever.
        """
        controller = java_command("kafka.Kafka", _QUICK_START, "-Dfencing.level=info")
        impatient = {"broker.session.timeout.ms": "400", "broker.heartbeat.interval.ms": "100"}
        self._launch(controller, {"process.roles": "controller", **impatient})
        self._wait_until_started()
        self._wait_for(_FENCED, _SECONDS_TO_FENCE)  # it never comes if that was already done
        # That line comes before the record is written. An idle controller writes twice a second.
        for _ in range(2):
            self._wait_for_metadata_write()
        self.stop()

    def _wait_for_metadata_write(self) -> None:
        def size() -> int:
            return sum(
                log.stat().st_size for log in self.directory.glob("data/__cluster_metadata-0/*.log")
            )

        before, deadline = size(), time.monotonic() + _SECONDS_TO_FENCE
        while size() == before and time.monotonic() < deadline:
            time.sleep(0.05)

    def _wait_until_started(self) -> None:
        if not self._wait_for(_STARTED, _SECONDS_TO_START):
            raise DynsimError(f"Kafka did not start within {_SECONDS_TO_START} s; see {self.log}")

    def _wait_for(self, line: bytes, seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while line not in self.log.read_bytes():
            if self.process is None or self.process.poll() is not None:
                raise self.failure()
            if time.monotonic() > deadline:
                return False
            time.sleep(0.1)
        return True


def _escaped(value: str) -> str:
    """Java reads properties as Latin-1, with backslash escapes."""
    units = memoryview(value.encode("utf-16")).cast("H")[1:]
    return "".join(chr(u) if 32 <= u < 127 and chr(u) != "\\" else f"\\u{u:04x}" for u in units)
