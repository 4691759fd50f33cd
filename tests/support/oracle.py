"""The right answers, from plain sets and exact fractions."""

import functools
import itertools
import math
from collections import Counter, defaultdict
from fractions import Fraction

from dynsim.core.recommend.kept_items import MODEL

WEIGHTS = {
    "jaccard": (1, 0, 0, 1),
    "tanimoto": (1, 0, 0, 1),
    "anderberg": (1, 0, 0, 2),
    "dice": (2, 0, 0, 1),
    "hamming": (1, 1, 0, 1),
    "rogers-tanimoto": (1, 1, 0, 2),
}


def profiles_after(events):
    """Events are (user, item, op), with op 1, -1 or "clear"."""
    profiles = defaultdict(set)
    for user, item, op, *_ in events:
        if op == "clear":
            profiles[str(user)].clear()
        elif op == 1:
            profiles[str(user)].add(str(item))
        else:
            profiles[str(user)].discard(str(item))
    return {user: items for user, items in profiles.items() if items}


def active_profiles(events, min_count, expire_after):
    """Replays (user, item, op, time) in order of time, as the paper describes its policy."""
    counts, last = defaultdict(int), {}
    for user, item, op, time in sorted(events, key=lambda event: event[3]):
        pair = str(user), str(item)
        if op == -1 or time - last.get(pair, time) >= expire_after:
            counts[pair] = 0
        if op == 1:
            counts[pair] += 1
            last[pair] = time
    now = max(event[3] for event in events)
    active = [p for p, n in counts.items() if n >= min_count and now - last[p] < expire_after]
    return profiles_after((user, item, 1) for user, item in active)


def _cosine(a, b):
    """It is a fraction wherever it is rational, so that it can equal a threshold."""
    product = len(a) * len(b)
    if math.isqrt(product) ** 2 == product:
        return Fraction(len(a & b), math.isqrt(product) or 1)
    return math.sqrt(Fraction(len(a & b) ** 2, product))


@functools.cache
def _rational(shared, different, weights, universe_size):
    x, y, z, z_prime = map(Fraction, weights)
    agreement = x * shared + y * (universe_size - shared - different)
    total = agreement + z_prime * different
    return (agreement + z * different) / total if total else Fraction(1)


def similarity(a, b, measure="jaccard", root=1, universe_size=0):
    if measure == "cosine":
        plain = _cosine(a, b)
    elif measure == "overlap":
        plain = Fraction(len(a & b), min(len(a), len(b)) or 1)
    else:
        weights, shared = (
            WEIGHTS[measure] if isinstance(measure, str) else tuple(measure),
            len(a & b),
        )
        plain = _rational(shared, len(a) + len(b) - 2 * shared, weights, universe_size)
    return plain if root == 1 else 1 - float(1 - plain) ** root


def exact_pairs(profiles, threshold, **measure):
    least = Fraction(str(threshold))
    scores = (
        ((a, b), similarity(profiles[a], profiles[b], **measure))
        for a, b in itertools.combinations(sorted(profiles), 2)
    )
    return {pair: float(score) for pair, score in scores if score >= least}


def best_of_each(pairs, top_k):
    partners = defaultdict(list)
    for (a, b), score in pairs.items():
        partners[a].append((-score, b))
        partners[b].append((-score, a))
    best = {user: {other for _, other in sorted(each)[:top_k]} for user, each in partners.items()}
    return {(a, b): score for (a, b), score in pairs.items() if b in best[a] or a in best[b]}


def scores(pairs):
    """A library result as a dictionary. No pair may come twice."""
    found = {(pair.user_a, pair.user_b): pair.similarity for pair in pairs}
    assert len(found) == len(pairs)
    return found


def lists(profiles, top_k=None, threshold=None, **options):
    """Each user's `nearest`, unless they have none."""
    top_k = top_k or (None if threshold else 10)
    found = {
        user: nearest(profiles, items, top_k, threshold, but=user, **options)
        for user, items in profiles.items()
    }
    return {user: each for user, each in found.items() if each}


def nearest(profiles, items, top_k=None, threshold=None, min_items=1, but=None, **measure):
    """(user, similarity), best first, with ties by id."""
    least = Fraction(str(threshold or 0))
    ranked = sorted(
        (-similarity(items, held, **measure), user)
        for user, held in profiles.items()
        if user != but and len(held) >= min_items
    )
    return [(user, float(-score)) for score, user in ranked if score and -score >= least][:top_k]


def votes(profiles, items, but=None, exclude=()):
    """Each offered item's share of the votes. Rarities are rounded as in dynsim, for the ties."""
    items, holders = set(map(str, items)), Counter(itertools.chain(*profiles.values()))
    rarity = {item: int(max(holders[item], 1) ** -MODEL.rarity * 2**32) for item in items}
    ranked = sorted(
        (-sum(map(rarity.get, items & held)) / math.sqrt(len(held)), user)
        for user, held in profiles.items()
        if user != but and items & held and held - items
    )
    cast = {user: (-weight) ** MODEL.sharpness for weight, user in ranked[: MODEL.voters]}
    shares, total, skipped = Counter(), sum(cast.values()), items.union(map(str, exclude))
    for user, vote in cast.items():
        shares.update(dict.fromkeys(profiles[user] - skipped, vote / total))
    return shares


def check_recommended(rows, shares, top_k=20):
    """The rows are (item, score). Any of the items that tie for the last place will do."""
    rows = list(rows)
    assert rows == sorted(set(rows), key=lambda row: (-row[1], row[0]))
    for (item, score), (_, due) in zip(rows, shares.most_common(top_k), strict=True):
        assert item in shares
        assert max(abs(score - due), abs(score - shares[item])) < 1e-4, (item, score, due)
