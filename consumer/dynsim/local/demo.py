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
from dynsim.local.demo_data import make_profiles, make_songs
from dynsim.local.demo_http import Caller, send

THRESHOLD = 0.5
_SHOWN = 5
_LEAST_AGREEMENT = 0.9
_SECONDS_FOR_A_LIST = 60

Say = Callable[[str], None]
Scores = dict[tuple[str, str], float]


def exact_pairs(profiles: dict[str, set[str]]) -> Scores:
    holders = defaultdict(list)
    for user, items in sorted(profiles.items()):
        for item in items:
            holders[item].append(user)
    shared = Counter(
        pair for users in holders.values() for pair in itertools.combinations(users, 2)
    )
    scores = {(a, b): n / (len(profiles[a]) + len(profiles[b]) - n) for (a, b), n in shared.items()}
    return {pair: score for pair, score in scores.items() if score >= THRESHOLD}


def _events(user: str, items: Iterable[str], op: int) -> list[Event]:
    return [Event(user, item, op) for item in sorted(items)]


def _ask(engine: Engine, profiles: dict[str, set[str]], say: Say) -> Scores:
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


def _show(engine: Engine, caller: Caller | None, watch: Watch, user: str, say: Say) -> str:
    """Returns the best recommendation."""
    nearest = (f"{each.user} {each.similarity:.3f}" for each in _next_list(watch, user))
    say(f"     nearest:  {', '.join(nearest)}")
    if caller:
        path = f"/v1/recommend?user={user}&top_k=3&fresh=true"
        say(f"     GET {caller.url}{path}")
        offered = [(row["item"], row["title"]) for row in caller.call(path)["rows"]]
    else:
        found = engine.recommend(user, top_k=3)
        offered = list(zip(found.item, found.title, strict=True))
    for item, title in offered:
        say(f"       {item:<10} {title}")
    return str(offered[0][0])


def _take_one_back(engine: Engine, caller: Caller | None, user: str, friend: str, say: Say) -> None:
    say(
        f"\n5. Everyone's nearest are now kept live. Here are those of {user}, and three new songs:"
    )
    watch = engine.watch(top_k=3)
    song = _show(engine, caller, watch, user, say)
    say(f"\n6. {friend} takes back one like, of {song}.")
    if caller:
        say(f"     POST {caller.url}/v1/events")
        caller.call("/v1/events", [{"user": friend, "item": song, "op": "remove"}])
    else:
        engine.remove(friend, song)
    if _show(engine, caller, watch, user, say) == song:
        raise DynsimError(f"{song} is still the best recommendation, which is a bug in dynsim")


def tell_story(engine: Engine, caller: Caller | None, say: Say) -> str:
    """Returns the user whom it ends with."""
    songs = make_songs(rng := random.Random(1))
    engine.describe_all(itertools.chain(*songs.values()))
    profiles = make_profiles(rng, songs)
    adds = [event for user, items in profiles.items() for event in _events(user, items, ADD)]
    rng.shuffle(adds)
    say(f"\n1. {len(profiles):,} made-up users give {len(adds):,} likes to made-up songs.")
    send(engine, adds)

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
    send(engine, removals)

    say("\n4. The same question again.")
    after = _ask(engine, profiles, say)
    for a, b in best[:_SHOWN]:
        now = f"{after[a, b]:.3f}" if (a, b) in after else "gone"
        say(f"     {a}  {b}  {before[a, b]:.3f} -> {now}")
    say(f"   {len(before.keys() - after.keys())} pairs are gone.")

    user, friend = best[1]
    _take_one_back(engine, caller, user, friend, say)
    say("\nNothing was rebuilt, and nothing was trained.")
    return user
