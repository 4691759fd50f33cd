"""Writes the made-up listeners of the README's picture: python -m benchmarks.report_picture DIR

Give `dynsim report` likes.csv and --labels labels.csv, at a threshold of 0.3.
"""

import random
import sys
from pathlib import Path

GENRES = ("rock", "jazz", "techno", "folk", "hip-hop")

if __name__ == "__main__":
    rng, likes, labels = random.Random(3), ["user,item"], ["user,label"]
    for number in range(600):
        user, genre = f"u{number}", number % len(GENRES)
        devotion = rng.uniform(0.66, 0.9) if number < 30 else rng.uniform(0.05, 0.4)
        items = [f"{genre}-{song}" for song in range(100) if rng.random() < devotion]
        items += [f"other-{song}" for song in rng.sample(range(400), 20)]
        likes += [f"{user},{item}" for item in items]
        labels.append(f"{user},{GENRES[genre]}")
    for name, lines in (("likes.csv", likes), ("labels.csv", labels)):
        (Path(sys.argv[1]) / name).write_text("\n".join(lines) + "\n")
