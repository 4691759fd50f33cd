"""The demo's story: removals part similar users, and change a live list and a recommendation."""

import itertools
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable

from dynsim.core.engine import Engine
from dynsim.core.events import ADD, REMOVE, Event
from dynsim.core.search.list_keeper import Neighbor
from dynsim.core.watch import Watch
from dynsim.errors import DynsimError

THRESHOLD = 0.5
_USERS, _TWINS, _ITEMS = 2000, 40, 50_000
_SHOWN = 5
_LEAST_AGREEMENT = 0.9
_SECONDS_FOR_A_LIST = 60

Scores = dict[tuple[str, str], float]


def make_profiles(rng: random.Random) -> dict[str, set[int]]:
    """Strangers, of whom the first few come in twos that share most of their items."""
    profiles = [set(rng.sample(range(_ITEMS), rng.randint(20, 120))) for _ in range(_USERS)]
    for first in range(0, 2 * _TWINS, 2):
        items = sorted(profiles[first])
        kept = round(len(items) * rng.uniform(0.72, 0.95))
        profiles[first + 1] = {
            *rng.sample(items, kept),
            *rng.sample(range(_ITEMS), len(items) - kept),
        }
    return {f"user-{number:04}": items for number, items in enumerate(profiles)}


def exact_pairs(profiles: dict[str, set[int]]) -> Scores:
    holders = defaultdict(list)
    for user, items in sorted(profiles.items()):
        for item in items:
            holders[item].append(user)
    shared = Counter(
        pair for users in holders.values() for pair in itertools.combinations(users, 2)
    )
    scores = {(a, b): n / (len(profiles[a]) + len(profiles[b]) - n) for (a, b), n in shared.items()}
    return {pair: score for pair, score in scores.items() if score >= THRESHOLD}


def _events(user: str, items: Iterable[int], op: int) -> list[Event]:
    return [Event(user, f"song-{item}", op) for item in sorted(items)]


def _send(engine: Engine, events: list[Event]) -> None:
    engine.update([e.user for e in events], [e.item for e in events], [e.op for e in events])


def _ask(engine: Engine, profiles: dict[str, set[int]], say: Callable[[str], None]) -> Scores:
    started = time.monotonic()
    found = {(pair.user_a, pair.user_b): pair.similarity for pair in engine.pairs(THRESHOLD)}
    seconds, exact = time.monotonic() - started, exact_pairs(profiles)
    agreed = sum(found.get(pair) == score for pair, score in exact.items())
    say(f"   Found {len(found)} pairs in {seconds:.2f} s.")
    say(
        f"   Plain Python sets give {len(exact)}, and {agreed} of those match, with the same score."
    )
    if agreed < _LEAST_AGREEMENT * max(len(exact), len(found)):
        raise DynsimError("the demo's answer is far from the exact one, which is a bug in dynsim")
    return found


def _next_list(watch: Watch, user: str) -> list[Neighbor]:
    deadline = time.monotonic() + _SECONDS_FOR_A_LIST
    while user not in (changes := watch.changes()):
        if time.monotonic() > deadline:
            raise DynsimError(f"the live list of {user} did not change, which is a bug in dynsim")
        time.sleep(0.05)
    return changes[user]


def _show(engine: Engine, watch: Watch, user: str, say: Callable[[str], None]) -> str:
    """Returns the best recommendation."""
    nearest = (f"{each.user} {each.similarity:.3f}" for each in _next_list(watch, user))
    say(f"     nearest:      {', '.join(nearest)}")
    offered = engine.recommend(user, top_k=3)
    say(f"     recommended:  {', '.join(offered.item)}")
    return offered[0].item


def _take_one_back(engine: Engine, user: str, friend: str, say: Callable[[str], None]) -> None:
    say(f"\n5. Everyone's nearest neighbours are now kept live. For {user}:")
    watch = engine.watch(top_k=3)
    song = _show(engine, watch, user, say)
    say(f"\n6. {friend} takes back one like, of {song}. For {user}, at once:")
    engine.remove(friend, song)
    if _show(engine, watch, user, say) == song:
        raise DynsimError(f"{song} is still the best recommendation, which is a bug in dynsim")


def tell_story(engine: Engine, say: Callable[[str], None]) -> None:
    rng = random.Random(1)
    profiles = make_profiles(rng)
    adds = [event for user, items in profiles.items() for event in _events(user, items, ADD)]
    rng.shuffle(adds)
    say(f"\n1. {len(profiles):,} made-up users like {len(adds):,} songs.")
    _send(engine, adds)

    say(f"\n2. Who shares at least {THRESHOLD:.0%} of their songs?")
    before = _ask(engine, profiles, say)
    best = sorted(before, key=lambda pair: (-before[pair], pair))
    for a, b in best[:_SHOWN]:
        say(f"     {a}  {b}  {before[a, b]:.3f}")

    removals = []
    for a, b in best[::2]:
        shared = sorted(profiles[a] & profiles[b])
        dropped = rng.sample(shared, len(shared) * 2 // 3)
        profiles[b].difference_update(dropped)
        removals += _events(b, dropped, REMOVE)
    say(f"\n3. In every other pair, one user takes likes back: {len(removals):,} removals.")
    _send(engine, removals)

    say("\n4. The same question again.")
    after = _ask(engine, profiles, say)
    for a, b in best[:_SHOWN]:
        now = f"{after[a, b]:.3f}" if (a, b) in after else "gone"
        say(f"     {a}  {b}  {before[a, b]:.3f} -> {now}")
    say(f"   {len(before.keys() - after.keys())} pairs are gone.")

    _take_one_back(engine, *best[1], say)
    say("\nNothing was rebuilt, and nothing was trained.")
