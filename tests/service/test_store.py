"""What a scrub leaves in the state directory, found by searching its files."""

import time

import pytest

from dynsim.service.state.manifest import Manifest
from dynsim.service.state.store import Store
from tests.support.app import needs_rocksdb
from tests.support.faults import files_holding

pytestmark = needs_rocksdb

MANIFEST = Manifest(incarnation="one")
# RocksDB's own files name the first and last key of each table.
NAMES = [b"uAAA-first-of-all", b"umiddle-of-the-pack", b"uzzz-last-of-all"]


def opened(directory):
    store = Store(directory)
    store.open("app", MANIFEST)
    return store


def reopen(store):
    store.close()
    store.open("app", MANIFEST)


@pytest.mark.parametrize("others", [0, 3000])
@pytest.mark.parametrize("between", [None, reopen, Store.scrub])
@pytest.mark.parametrize("whole_shard", [False, True])
def test_no_file_holds_a_deleted_user(tmp_path, others, between, whole_shard):
    store, kept = opened(tmp_path), [(b"uother%d" % number, b"state") for number in range(others)]
    store.write(0, kept, 1)
    store.scrub()
    store.write(int(whole_shard), [(name, b"state") for name in NAMES], None)
    if between:
        between(store)
    assert all(files_holding(tmp_path, name[1:]) for name in NAMES)
    if whole_shard:
        store.drop(1)
    else:
        store.write(0, [(name, None) for name in NAMES], 3)
    store.scrub()
    assert [files_holding(tmp_path, name[1:]) for name in NAMES] == [[], [], []]
    assert [entry for part in store.read(0) for entry in part] == sorted(kept)
    assert not store.failed


def test_copies_that_are_out_of_use_go_too(tmp_path):
    store = opened(tmp_path)
    store.write(0, [(NAMES[0], b"state")], 1)
    store.start_afresh(keep_old=True)
    store.write(0, [(NAMES[0], b"state")], 1)
    store._give_up(OSError("No space left"))
    assert {path.parent.name for path in files_holding(tmp_path, NAMES[0])} == {
        "rocksdb",
        "rocksdb.damaged",
    }
    store.scrub()
    assert files_holding(tmp_path, NAMES[0]) == []


def test_the_time_of_the_last_scrub_outlasts_a_restart(tmp_path):
    store = opened(tmp_path)
    first = store.scrubbed_at
    assert first == pytest.approx(time.time(), abs=60)
    store.close()
    del store
    assert opened(tmp_path).scrubbed_at == first


def test_a_directory_that_was_never_scrubbed_is_due(tmp_path):
    opened(tmp_path).close()
    (tmp_path / "scrubbed").unlink()
    assert opened(tmp_path).scrubbed_at == 0


def test_a_write_with_no_offset_keeps_the_old_one(tmp_path):
    store = opened(tmp_path)
    store.write(0, [(b"ua", b"1")], 7)
    store.write(0, [(b"ub", b"2")], None)
    assert store.offset(0) == 7
