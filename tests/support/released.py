"""Earlier releases, built from git history, to run beside this one."""

import fcntl
import subprocess
import sys
import tempfile
from pathlib import Path

COMMITS = {1: "127eabd", 2: "d1ccb1c"}  # by their format
NO_HISTORY = "UPGRADES WERE NOT TESTED: this checkout lacks the commits of the earlier releases"
ROOT = Path(__file__).parents[2]


def released_environment(format=1):
    """Variables under which `python -m dynsim` is that release. None if there is no history."""
    target = ROOT / "build" / f"release-{COMMITS[format]}"
    target.parent.mkdir(exist_ok=True)
    with (target.parent / "release.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists() and not _build(target, COMMITS[format]):
            return None
    return {"PYTHONPATH": str(target)}


def _build(target, commit):
    with tempfile.TemporaryDirectory(dir=target.parent) as work:
        source, built = f"{work}/source.tar", Path(work) / "built"
        archive = ["git", "-C", ROOT, "archive", "--prefix=source/", "--output", source, commit]
        try:
            subprocess.run(archive, check=True, capture_output=True)
        except (FileNotFoundError, subprocess.CalledProcessError):
            return False
        install = ["pip", "install", "--quiet", "--no-deps", "--target", built, source]
        subprocess.run([sys.executable, "-m", *install], check=True)
        built.rename(target)
    return True
