"""A real PostgreSQL server, and Kafka Connect with the real Debezium connector."""

import contextlib
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from dynsim.local import processes
from dynsim.local.jars import fetched_jars, java_command
from tests.support.kafka import wait_until

DEBEZIUM_VERSION = "3.7.1.Final"


def postgres_programs():
    """The folder of PostgreSQL's server programs, which Debian keeps off the path."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))]
    return next((Path(each).resolve().parent for each in found if each), None)


class Postgres:
    def __init__(self):
        self.port, self._programs = processes.free_port(), postgres_programs()

    def sql(self, statements):
        """Runs them as one transaction, and returns the rows."""
        where = ["-h", "127.0.0.1", "-p", str(self.port), "-U", "postgres"]
        command = [self._programs / "psql", "-XqAt", *where, "-c", statements]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, done.stderr
        return [line.split("|") for line in done.stdout.splitlines()]

    @contextlib.contextmanager
    def running(self):
        # The server may run as another user, who must be able to reach the folder.
        with tempfile.TemporaryDirectory(prefix="dynsim-postgres-", dir="/tmp") as folder:
            as_user, data, log = [], f"{folder}/data", Path(folder, "log")
            if os.getuid() == 0:  # which it refuses to run as
                user = pwd.getpwnam("nobody")
                os.chown(folder, user.pw_uid, user.pw_gid)
                ids = [f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]
                as_user = ["setpriv", *ids, "--pdeathsig=keep"]
            create = [
                self._programs / "initdb",
                "-U",
                "postgres",
                "--auth=trust",
                "--no-sync",
                "--no-locale",
                "-E",
                "UTF8",
                data,
            ]
            subprocess.run([*as_user, *create], check=True, capture_output=True, cwd=folder)
            settings = [
                "wal_level=logical",
                "listen_addresses=127.0.0.1",
                "unix_socket_directories=",
                "fsync=off",
            ]
            options = ["-D", data, "-p", str(self.port), *(f"--{each}" for each in settings)]
            server = processes.spawn([*as_user, self._programs / "postgres", *options], log)
            try:
                wait_until(lambda: "ready to accept connections" in log.read_text(), "PostgreSQL")
                yield self
            finally:
                server.send_signal(signal.SIGQUIT)
                server.wait(30)


def _write_properties(path, properties):
    path.write_text("".join(f"{name}={value}\n" for name, value in properties.items()))
    return path


@contextlib.contextmanager
def debezium(kafka, postgres, folder, connectors):
    """Runs a connector for each table, with these further properties."""
    pom = Path(__file__).with_name("debezium-pom.xml")
    jars = fetched_jars(
        f"debezium-{DEBEZIUM_VERSION}", pom, f"-Ddebezium.version={DEBEZIUM_VERSION}"
    )
    (folder / "plugins").mkdir()
    (folder / "plugins" / "debezium").symlink_to(jars)
    worker = {
        "bootstrap.servers": kafka,
        "key.converter": "org.apache.kafka.connect.json.JsonConverter",
        "value.converter": "org.apache.kafka.connect.json.JsonConverter",
        "offset.storage.file.filename": folder / "offsets",
        "plugin.path": folder / "plugins",
        "plugin.discovery": "service_load",
        "listeners": f"http://127.0.0.1:{processes.free_port()}",
    }
    files = [_write_properties(folder / "worker.properties", worker)]
    for table, properties in connectors.items():
        connector = {
            "name": table,
            "connector.class": "io.debezium.connector.postgresql.PostgresConnector",
            "plugin.name": "pgoutput",
            "database.hostname": "127.0.0.1",
            "database.port": postgres.port,
            "database.user": "postgres",
            "database.dbname": "postgres",
            "slot.name": table,
            "publication.name": table,
            "publication.autocreate.mode": "filtered",
            "table.include.list": f"public.{table}",
            "poll.interval.ms": 50,
        }
        files.append(_write_properties(folder / f"{table}.properties", connector | properties))
    command = java_command("org.apache.kafka.connect.cli.ConnectStandalone", "-Xmx512m")
    connect = processes.spawn([*command, *files], folder / "connect.log")
    try:
        streaming = "SELECT 1 FROM pg_replication_slots WHERE active"
        wait_until(lambda: len(postgres.sql(streaming)) == len(connectors), "Debezium", 180)
        yield
    finally:
        connect.kill()
        connect.wait()
        print((folder / "connect.log").read_text()[-5000:])
