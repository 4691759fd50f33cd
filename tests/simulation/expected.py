"""For each type of query, the rows that plain sets give. A new type needs an entry here."""

import itertools

import pytest

from tests.support import oracle


def _pairs(profiles, threshold, top_k=None, **measure):
    found = oracle.exact_pairs(profiles, threshold, **measure)
    kept = oracle.best_of_each(found, top_k) if top_k else found
    return [{"user_a": a, "user_b": b, "similarity": score} for (a, b), score in kept.items()]


def _neighbors(profiles, user="", items=None, **options):
    found = oracle.nearest(profiles, set(map(str, items or profiles[user])), but=user, **options)
    return [{"user_a": user, "user_b": other, "similarity": score} for other, score in found]


def _all_neighbors(profiles, **options):
    return [row for user in profiles for row in _neighbors(profiles, user, **options)]


def _compare(profiles, users, **measure):
    return [
        {
            "user_a": a,
            "user_b": b,
            "similarity": float(oracle.similarity(profiles[a], profiles[b], **measure)),
            "intersection": len(profiles[a] & profiles[b]),
            "union": len(profiles[a] | profiles[b]),
        }
        for a, b in itertools.combinations(users, 2)
    ]


def _recommend(profiles, user="", items=None, top_k=20, **options):
    shares = oracle.recommended(profiles, items or profiles[user], user, **options)
    assert 0 < len(shares) <= top_k, "a cut could fall among ties"
    return [
        {"user": user, "item": i, "score": pytest.approx(s, abs=1e-4)} for i, s in shares.items()
    ]


def _ranked(scores_of):
    def rows(profiles, top_k=10, offset=0, **options):
        page = oracle.page(scores_of(profiles, **options), top_k, offset)
        return [{"user": "", "item": item, "score": score} for item, score in page]

    return rows


def _forget(profiles, user):
    del profiles[user]
    return []


# Each takes the profiles, which it changes if the query does, and the query's fields.
ROWS = {
    "pairs": _pairs,
    "neighbors": _neighbors,
    "all-neighbors": _all_neighbors,
    "compare": _compare,
    "forget": _forget,
    "recommend": _recommend,
    "similar-items": _ranked(oracle.similar_items),
    "popular": _ranked(oracle.popular),
    "items": lambda profiles, user: [{"user": user, "item": item} for item in profiles[user]],
    "users": lambda profiles, count: [],
    "watch": lambda profiles, **options: [],  # test_watch.py checks their topic
    "unwatch": lambda profiles: [],
}
