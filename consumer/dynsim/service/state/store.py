"""The state directory: a RocksDB copy of the changelog, which only makes a restart faster.

It may lag the changelog but never leads it, so losing it loses nothing.
"""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import logging
import shutil
import socket
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from dynsim.errors import DynsimError, StateError
from dynsim.service.state import wire
from dynsim.service.state.changelog import Entry
from dynsim.service.state.manifest import Manifest

try:
    import rocksdict
except ImportError as error:
    _NO_ROCKSDB: str | None = str(error)
else:
    _NO_ROCKSDB = None

log = logging.getLogger(__name__)

_OWNER_KEY = b"\xff\xffowner"
_OFFSET_KEY = b"\x00"
_BYTES_AT_A_TIME = 1 << 20


class StoreDamaged(Exception):
    """RocksDB could not read what it holds."""


class _Owner(msgspec.Struct):
    app_id: str
    incarnation: str = msgspec.field(name="life")


def _prefix(shard: int) -> bytes:
    return shard.to_bytes(2)


def _options() -> rocksdict.Options:
    options = rocksdict.Options(raw_mode=True)
    options.set_compression_type(
        rocksdict.DBCompressionType.none()
    )  # keys are hashes, and do not shrink
    options.set_write_buffer_size(32 << 20)
    options.set_max_open_files(256)
    options.set_keep_log_file_num(3)
    options.set_max_log_file_size(1 << 20)
    return options


class Store:
    """Locks the directory at once. `open` then opens the database. One thread may use it."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._db: rocksdict.Rdict | None = None
        self._owner = b""
        self.failed = False
        self.opened_at = time.monotonic()
        self.scrubbed_at = 0.0  # by the wall clock, and kept over restarts
        try:
            directory.mkdir(parents=True, exist_ok=True)
            self._lock = (directory / "lock").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DynsimError(
                f"another worker is using {directory}; give each its own --state-dir"
            ) from None
        except OSError as error:
            raise DynsimError(f"cannot use {directory} as --state-dir: {error.strerror}") from None

    def worker_name(self) -> str:
        """The same after a restart, so that a worker can end the transactions it left open."""
        path, token = self._directory / "worker-id", uuid.uuid4().bytes
        with contextlib.suppress(OSError):
            if path.exists() and path.stat().st_size == len(token):
                token = path.read_bytes()
            else:
                path.write_bytes(token)
        # A copy of the directory, elsewhere, must not share the name.
        host = socket.gethostname()
        digest = hashlib.blake2s(
            token + f"{host}:{self._directory.resolve()}".encode(errors="replace")
        )
        return f"{host[:40]}-{digest.hexdigest()[:8]}"

    def open(self, app_id: str, manifest: Manifest) -> None:
        self._owner = wire.encode(_Owner(app_id, manifest.incarnation))
        self.opened_at = time.monotonic()
        if not (self._directory / "rocksdb").exists():
            self._note_scrubbed()
        with contextlib.suppress(OSError):
            self.scrubbed_at = (self._directory / "scrubbed").stat().st_mtime
        if _NO_ROCKSDB:
            log.warning(
                "RocksDB is not available (%s), so this worker keeps no local copy, and restores "
                "from the changelog at each start. Nothing is lost. To have one, install "
                "rocksdict, which may need an earlier Python",
                _NO_ROCKSDB,
            )
            return
        try:
            found = self._open_database()
        except Exception as error:  # rocksdict raises nothing narrower
            self._after_failure(error)
            return
        owner = wire.decode(found, _Owner)
        if owner.incarnation in manifest.earlier_incarnations:
            log.info("the app was reset, so the copy in %s is dropped", self._directory)
            self.start_afresh(keep_old=False)
        elif owner.incarnation != manifest.incarnation:
            raise StateError(
                f"{self._directory} holds the state of app {owner.app_id!r} from other topics than "
                "these: they were deleted and re-created, or this is another app or cluster. The "
                "state is untouched. Check --app-id and --bootstrap-servers, or use an empty "
                "--state-dir"
            )

    def start_afresh(self, *, keep_old: bool) -> None:
        self.close()
        database, aside = self._directory / "rocksdb", self._directory / "rocksdb.damaged"
        try:
            shutil.rmtree(aside, ignore_errors=True)
            database.rename(aside)
            if not keep_old:
                shutil.rmtree(aside)
            self._open_database()
        except Exception as error:
            self._give_up(error)

    def offset(self, shard: int) -> int:
        """The changelog offset that the shard's copy reaches. 0 if there is no copy."""
        with self._reading():
            value = self._db.get(_prefix(shard) + _OFFSET_KEY) if self._db is not None else None
        return int.from_bytes(value or b"")

    def read(self, shard: int) -> Iterator[list[Entry]]:
        if self._db is None:
            return
        prefix = _prefix(shard)
        cursor = self._db.iter()
        cursor.seek(prefix + _OFFSET_KEY + b"\x00")
        entries: list[Entry] = []
        size = 0
        while cursor.valid() and (key := cursor.key()).startswith(prefix):
            value = cursor.value()
            entries.append((key[len(prefix) :], value))
            if (size := size + len(value)) > _BYTES_AT_A_TIME:
                yield entries
                entries, size = [], 0
            cursor.next()
        with self._reading():
            cursor.status()  # a read error only ends the scan early
        yield entries

    def write(self, shard: int, entries: Iterable[Entry], offset: int | None) -> None:
        """Stores entries together with the changelog offset that follows them, if it is known."""
        if self._db is None:
            return
        batch, prefix = rocksdict.WriteBatch(raw_mode=True), _prefix(shard)
        for key, value in entries:
            if value is None:
                batch.delete(prefix + key)
            else:
                batch.put(prefix + key, value)
        if offset is not None:
            batch.put(prefix + _OFFSET_KEY, offset.to_bytes(8))
        self._write(batch)

    def drop(self, shard: int) -> None:
        if self._db is None:
            return
        batch = rocksdict.WriteBatch(raw_mode=True)
        batch.delete_range(_prefix(shard), _prefix(shard + 1))
        self._write(batch)

    def scrub(self) -> None:
        """Rewrites the files, so that no trace of a deleted user is left in the directory."""
        database = self._directory / "rocksdb"
        if self._db is not None:
            try:
                self._rewrite(self._db)
            except Exception as error:
                self._give_up(error)
        if self.failed or _NO_ROCKSDB:  # it no longer follows deletions
            shutil.rmtree(database, ignore_errors=True)
        shutil.rmtree(self._directory / "rocksdb.damaged", ignore_errors=True)
        self._note_scrubbed()

    def close(self) -> None:
        database, self._db = self._db, None
        if database is not None:
            with contextlib.suppress(Exception):  # it flushes, which a full disk refuses
                database.close()

    def _rewrite(self, database: rocksdict.Rdict) -> None:
        everything = rocksdict.CompactOptions()
        everything.set_bottommost_level_compaction(rocksdict.BottommostLevelCompaction.force())
        database.flush()
        database.compact_range(None, None, everything)
        # RocksDB's own manifest and log name the keys of old files. Opening it starts new ones.
        self.close()
        for old_log in (self._directory / "rocksdb").glob("LOG*"):
            old_log.unlink()
        self._open_database()

    def _note_scrubbed(self) -> None:
        self.scrubbed_at = time.time()
        with contextlib.suppress(OSError):
            (self._directory / "scrubbed").touch()

    def _open_database(self) -> bytes:
        path = str(self._directory / "rocksdb")
        self._db = rocksdict.Rdict(path, _options(), column_families={"default": _options()})
        if (owner := self._db.get(_OWNER_KEY)) is not None:
            return bytes(owner)
        # Without an owner, nothing says which changelog any other keys came from.
        self._db.delete_range(b"", _OWNER_KEY)
        self._db.put(_OWNER_KEY, self._owner)
        return self._owner

    def _after_failure(self, error: Exception) -> None:
        if "No space left" in str(error):
            self._give_up(error)
        else:
            log.warning("setting aside the damaged copy in %s: %s", self._directory, error)
            self.start_afresh(keep_old=True)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise StoreDamaged(str(error)) from None

    def _write(self, batch: rocksdict.WriteBatch) -> None:
        if self._db is not None and not self.failed:
            try:
                self._db.write(batch)
            except Exception as error:
                self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        """After one lost write, a later one would leave a hole. So the copy stays where it is."""
        self.failed = True
        self.close()
        log.error(
            "cannot write to %s (%s); nothing is lost, as the changelog holds every checkpoint, "
            "but restores will be slower. Free some space and restart the worker",
            self._directory,
            error,
        )
