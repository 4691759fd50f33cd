"""Apache Kafka's jars, fetched once with Maven and cached."""

import fcntl
import logging
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dynsim.errors import DynsimError

log = logging.getLogger(__name__)

KAFKA_VERSION = "4.4.0"
_KAFKA = f"kafka-{KAFKA_VERSION}"
_LEAST_JAVA = 17
_COPY_GOAL = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
_REMEDY = (
    "install them with `apt-get install default-jre-headless maven` on Debian or Ubuntu, "
    "or `brew install maven` on macOS"
)


def _cache(name: str) -> Path:
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "dynsim" / name


def _java_version() -> int:
    if not shutil.which("java"):
        return 0
    said = subprocess.run(["java", "-version"], capture_output=True, text=True, errors="replace")
    found = re.search(r'version "(\d+)', said.stderr)
    return int(found[1]) if found else 0


def missing_tools() -> str | None:
    """Says what stands in the way of a local broker, and how to get it. None if nothing does."""
    missing = []
    if _java_version() < _LEAST_JAVA:
        missing.append(f"Java {_LEAST_JAVA} or later")
    if not _cache(_KAFKA).is_dir() and not shutil.which("mvn"):
        missing.append("Maven")
    if not missing:
        return None
    return f"a local Kafka needs Java and Maven, and found no {' and no '.join(missing)}; {_REMEDY}"


def _fetch(target: Path, pom: Path, options: Sequence[str]) -> None:
    log.info("fetching %s with Maven, once, into %s", target.name, target)
    with tempfile.TemporaryDirectory(dir=target.parent) as work:
        shutil.copy(pom, Path(work, "pom.xml"))
        command = ["mvn", "--batch-mode", "--quiet", *options, "-DoutputDirectory=jars", _COPY_GOAL]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True, errors="replace")
        if done.returncode:
            said = (done.stdout + done.stderr).strip().partition("\n")[0]
            raise DynsimError(
                f"Maven could not fetch {target.name}; check the network. It said: {said}"
            )
        (Path(work) / "jars").rename(target)


def fetched_jars(name: str, pom: Path, *maven_options: str) -> Path:
    """The folder of all that a Maven project depends on."""
    jars = _cache(name)
    if not jars.is_dir():
        jars.parent.mkdir(parents=True, exist_ok=True)
        with (jars.parent / "lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not jars.is_dir():
                _fetch(jars, pom, maven_options)
    return jars


def java_command(main_class: str, *options: str) -> list[str]:
    """The start of a command that runs one of Kafka's classes."""
    if problem := missing_tools():
        raise DynsimError(problem)
    pom = Path(__file__).with_name("pom.xml")
    jars = fetched_jars(_KAFKA, pom, f"-Dkafka.version={KAFKA_VERSION}")
    logging_setup = f"-Dlog4j2.configurationFile={Path(__file__).with_name('log4j2.properties')}"
    return ["java", *options, logging_setup, "-cp", f"{jars}/*", main_class]
