"""The stream that the fault tests share, and the answer that it must give."""

import functools

from tests.support import oracle
from tests.support.streams import FOLDING_FLAGS, grow_and_shrink

FLAGS = (*FOLDING_FLAGS, "--checkpoint-interval", "20ms")
QUERY = {"threshold": 0.1, "recall": 1}
EVENTS = grow_and_shrink(1)
# Up to the first cut, profiles grow and fold. Between the cuts they shrink, and are still folded.
GROWING, SHRINKING, PEELING = EVENTS[:50_000], EVENTS[50_000:83_000], EVENTS[83_000:]


@functools.cache
def expected():
    return oracle.exact_pairs(oracle.profiles_after(EVENTS), QUERY["threshold"])


def check(app, query_id=None):
    answer = app.answer(query_id or app.submit(**QUERY))
    assert answer.done["status"] == "complete", answer.done
    assert answer.scores == expected()
    assert answer.done["users"] == 40
    app.check_nothing_was_repeated()
