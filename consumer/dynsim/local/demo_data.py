"""The demo's made-up songs, and who likes them."""

import itertools
import random

from dynsim.core.recommend.descriptions import Description

_USERS, _TWINS, _SONGS_IN_A_GENRE = 2000, 40, 400
_MOODS = "Quiet Paper Copper Late Northern Salt Bright Little Velvet Hollow"
_NOUNS = {
    "ambient": "Drift Fog Glacier Orbit Tide",
    "blues": "Delta Freight Porch Whistle Levee",
    "dance": "Pulse Strobe Floor Circuit Rush",
    "folk": "Harvest Lantern Meadow Ferry Orchard",
    "jazz": "Cellar Stroll Trumpet Avenue Waltz",
    "metal": "Anvil Furnace Throne Storm Raven",
    "pop": "Summer Crush Postcard Balloon Kiss",
    "rock": "Highway Engine Riot Garage Static",
}
_ENDINGS = ("", " Again", " at Dawn", " in June", " No. 2", " Song", " (Live)", " (Reprise)")


def make_songs(rng: random.Random) -> dict[str, list[Description]]:
    """By genre, with the best liked first."""
    numbers, songs = itertools.count(1), {}
    for genre, nouns in _NOUNS.items():
        titles = rng.sample(
            [*itertools.product(_MOODS.split(), nouns.split(), _ENDINGS)], _SONGS_IN_A_GENRE
        )
        songs[genre] = [
            Description(
                f"song-{next(numbers)}",
                (genre, f"{rng.randrange(1970, 2030, 10)}s"),
                f"{mood} {noun}{ending}",
            )
            for mood, noun, ending in titles
        ]
    return songs


def make_profiles(rng: random.Random, songs: dict[str, list[Description]]) -> dict[str, set[str]]:
    """Each user likes two genres. The first few come in twos that share most of their songs."""
    weights = [1 / (rank + 40) for rank in range(_SONGS_IN_A_GENRE)]
    profiles = [
        {
            song.item
            for genre in rng.sample(sorted(songs), 2)
            for song in rng.choices(songs[genre], weights, k=rng.randint(8, 25))
        }
        for _ in range(_USERS)
    ]
    for first in range(0, 2 * _TWINS, 2):
        items = sorted(profiles[first])
        kept = round(len(items) * rng.uniform(0.75, 0.95))
        profiles[first + 1] = {
            *rng.sample(items, kept),
            *rng.sample(sorted(profiles[first + 1]), len(items) - kept),
        }
    return {f"user-{number:04}": items for number, items in enumerate(profiles)}
