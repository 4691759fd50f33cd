"""Locks that a fork waits for, so that the child gets each one free and its data whole."""

import os
import threading
import weakref
from contextlib import AbstractContextManager

_locks: "weakref.WeakSet[threading.RLock]" = weakref.WeakSet()
_registering = threading.RLock()
_held: "list[threading.RLock]" = []


def fork_safe_lock() -> AbstractContextManager[object]:
    lock = threading.RLock()
    with _registering:
        _locks.add(lock)
    return lock


def _take_all() -> None:
    for locks in ([_registering], _locks):
        for lock in locks:
            lock.acquire()
            _held.append(lock)


def _release_all() -> None:
    held, _held[:] = _held[::-1], []
    for lock in held:
        lock.release()


os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
