"""Seeded streams of (user, item, op)."""

import random

from dynsim import SimilarityIndex

FOLDING_SIZES = {"sample_size": 256, "level_capacity": 256}
FOLDING_FLAGS = ("--sample-size", "256", "--level-capacity", "256")


def clustered(seed, users=80, largest=60, universe=2000):
    """Adds for groups of users who share items to all degrees."""
    rng, events = random.Random(seed), []
    for user in range(users):
        if user % 8 == 0:
            common = rng.sample(range(universe), rng.randint(2, largest))
        items = {*rng.sample(common, rng.randint(len(common) // 2, len(common)))}
        items |= {*rng.sample(range(universe), rng.randint(0, len(common) // 4))}
        events += [(f"u{user}", item, 1) for item in sorted(items)]
    rng.shuffle(events)
    return events


def grow_and_shrink(seed, users=40, prefix="u"):
    """A legal stream on which, with FOLDING_SIZES, any lost or repeated event changes the answer.

    Profiles grow until they fold, and shrink until they peel. A repeated add then leaves its item
    behind. A repeated remove cancels the add that later puts its item back for good.
    """
    rng, histories = random.Random(seed), []
    for user in range(users):
        name = f"{prefix}{user}"
        kept = rng.sample(range(user // 10 * 1000, user // 10 * 1000 + 130), 100)
        passing = rng.sample(range(10**6, 10**7), 1400)
        first_out, last_out = kept[:60] + passing[:500], passing[500:]
        steps = [(kept + passing, 1), (first_out, -1), (kept[:60], 1), (last_out, -1)]
        histories.append(
            [(name, item, op) for items, op in steps for item in rng.sample(items, len(items))]
        )
    return [event for moment in zip(*histories, strict=True) for event in moment]


def index_of(events, **options):
    index = SimilarityIndex(**options)
    index.update(*map(list, zip(*events, strict=True)))
    return index


def parts_of(join):
    while not join.finished:
        yield join.next_part()
