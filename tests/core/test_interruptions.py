"""Signals and forks in the middle of a call."""

import itertools
import os
import signal
import sys
import threading

import numpy as np
import pytest

from dynsim import SimilarityIndex


@pytest.mark.parametrize("call", ["distance_matrix", "compare"])
def test_signals_are_heard_all_through_a_long_comparison(call):
    index, heard = SimilarityIndex(), itertools.count()
    for user in range(100):
        index.add(user, np.arange(6000) + 3 * user)

    def note_return_from_c(_, event, function):
        if event == "c_return" and function.__name__ == "ds_comparison_next":
            next(heard)

    sys.setprofile(note_return_from_c)
    try:
        found = getattr(index, call)(range(100))
    finally:
        sys.setprofile(None)
    assert len(found) == 4950
    assert next(heard) >= 5  # Python runs a signal's handler only between calls of C


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_that_is_forked_during_updates_gets_a_whole_index():
    index, stop = SimilarityIndex(), threading.Event()
    users, items = np.arange(200_000) % 1000, np.arange(200_000)

    def churn():
        while not stop.is_set():
            for op in (1, -1):
                index.update(users, items, np.full(len(users), op))

    thread = threading.Thread(target=churn)
    thread.start()
    try:
        for _ in range(10):
            if (child := os.fork()) == 0:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(20)
                index.add("child", 1)
                os._exit(index.compare(0, 999)[4:6] not in ((0, 0), (200, 200)))
            assert os.waitpid(child, 0)[1] == 0
            stop.wait(0.005)
    finally:
        stop.set()
        thread.join()
