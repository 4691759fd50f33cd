"""The right answers, from plain sets and exact fractions."""

import functools
import itertools
import math
import re
from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
import scipy.linalg
import xxhash

VOTERS = {"ridge": 600, "votes": 200}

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


def _lot(name):
    """From the hash of an id, under the seed 0."""
    if re.fullmatch("0|-?[1-9][0-9]*", name):
        value = xxhash.xxh64_intdigest(int(name).to_bytes(8, "little", signed=True), 2**64 - 1)
    else:
        value = xxhash.xxh64_intdigest(name.encode())
    for shift, prime in ((33, 0xC2B2AE3D27D4EB4F), (29, 0x165667B19E3779F9)):
        value = (value ^ value >> shift) * prime % 2**64
    return value ^ value >> 32


def _is_sampled(name, count, limit):
    return count <= limit or _lot(name) >> 32 < (limit << 32) // count


def _voters(profiles, items, but, holders, model):
    """Their weights. Rarities are rounded as in dynsim, for the ties."""
    rarity = {item: int(max(holders[item], 1) ** -0.5 * items[item] * 2**32) for item in items}
    limit, ranked = 1000 if model == "ridge" else math.inf, []
    for user, held in profiles.items():
        shared = {item for item in items.keys() & held if _is_sampled(user, holders[item], limit)}
        if user != but and shared and held - shared:
            weight = sum(map(rarity.get, shared)) / 2**32 / math.sqrt(len(held))
            ranked.append((-weight, _lot(user), user))
    return {user: -weight for weight, _, user in sorted(ranked)[: VOTERS[model]]}


def _fit(rows, sizes, weights, items, holders):
    """Three steps of conjugate gradients give the best fit within the span of b, Ab and AAb."""
    columns = sorted(set().union(*rows))
    scales = np.array(sizes) ** -0.25
    z = np.array([[item in row for item in columns] for row in rows]) * scales[:, None]
    zr = z * np.array([holders[item] for item in columns]) ** -0.25
    gram, b = zr @ z.T, zr @ np.array([items.get(item, 0) for item in columns])
    is_sample = np.array(list(map(len, rows))) < sizes
    b = np.maximum(b, is_sample * scales * np.array(weights) * np.sqrt(sizes))
    known = np.array([weight for item, weight in items.items() if holders[item]])
    asked = known.sum() ** 2 / (known**2).sum()
    a = gram + np.eye(len(rows)) * gram.diagonal().mean() * (2 + 50 / asked)
    span = scipy.linalg.orth(np.array([b, a @ b / a[0, 0], a @ a @ b / a[0, 0] ** 2]).T)
    fitted = span @ np.linalg.solve(span.T @ a @ span, span.T @ b)
    return dict(zip(columns, (fitted @ z).tolist(), strict=True))


def _taste(items, latest):
    """Each item's weight, rounded as in dynsim."""
    newest_first = list(dict.fromkeys(map(str, reversed(latest))))
    items = {*map(str, items), *newest_first}
    bonus = {item: 0.3 * 0.7**age for age, item in enumerate(newest_first)}
    weights = {item: 1 / len(items) + bonus.get(item, 0) for item in items}
    return (
        {item: int(w / max(weights.values()) * 2**20) / 2**20 for item, w in weights.items()}
        if latest
        else dict.fromkeys(items, 1)
    )


def similar_items(profiles, item, measure="cosine", min_voters=1):
    holders = Counter(itertools.chain(*profiles.values()))
    both = Counter(itertools.chain(*(held for held in profiles.values() if str(item) in held)))
    own = both.pop(str(item), 0)
    return {
        other: math.sqrt(n * n / (own * holders[other]))
        if measure == "cosine"
        else n / (own + holders[other] - n)
        for other, n in both.items()
        if n >= min_voters
    }


def popular(profiles, min_voters=1):
    holders = Counter(itertools.chain(*profiles.values()))
    return {item: n / len(profiles) for item, n in holders.items() if n >= min_voters}


def page(scores, top_k=10, offset=0):
    return sorted(scores.items(), key=lambda row: (-row[1], row[0]))[offset : offset + top_k]


def recommended(
    profiles, items, but=None, exclude=(), model="ridge", novelty=None, min_voters=1, latest=()
):
    """Each offered item's score."""
    items, holders = _taste(items, latest), Counter(itertools.chain(*profiles.values()))
    if not (voters := _voters(profiles, items, but, holders, model)):
        return Counter()
    sizes, limit = [len(profiles[user]) for user in voters], 2048 if model == "ridge" else math.inf
    rows = [{i for i in profiles[u] if _is_sampled(i, len(profiles[u]), limit)} for u in voters]
    if model == "ridge":
        scores = _fit(rows, sizes, list(voters.values()), items, holders)
    else:
        scores, total = Counter(), sum(weight**1.5 for weight in voters.values())
        for row, weight in zip(rows, voters.values(), strict=True):
            scores.update(dict.fromkeys(row, weight**1.5 / total))
    power = 0.2 * (model == "ridge") if novelty is None else novelty
    scores = {i: s * holders[i] ** -power for i, s in scores.items() if s > 0 and i not in items}
    whole = max(scores.values(), default=1) if model == "ridge" else 1
    counts, skipped = Counter(itertools.chain(*rows)), set(map(str, exclude))
    return Counter(
        {i: s / whole for i, s in scores.items() if i not in skipped and counts[i] >= min_voters}
    )


def check_recommended(rows, shares, top_k=20):
    """The rows are (item, score). Any of the items that tie for the last place will do."""
    rows = list(rows)
    assert rows == sorted(set(rows), key=lambda row: (-row[1], row[0]))
    for (item, score), (_, due) in zip(rows, shares.most_common(top_k), strict=True):
        assert item in shares
        assert max(abs(score - due), abs(score - shares[item])) < 5e-4, (item, score, due)
