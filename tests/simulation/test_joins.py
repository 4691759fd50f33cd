"""Joins of many blocks, by the real joiners."""

import contextlib

import pytest

from dynsim.core.config import SketchConfig
from tests.simulation.app import SimulatedApp
from tests.simulation.expected import ROWS

PROFILES = {f"u{n}": {str(n % 13), str(13 + n % 7), str(20 + n)} for n in range(90)}


@pytest.mark.parametrize(("shards", "block_bytes"), [(1, 7000), (1, 11_000), (2, 7000)])
@pytest.mark.parametrize(
    ("kind", "fields"), [("pairs", {"threshold": 0.1}), ("all-neighbors", {"top_k": 20})]
)
def test_blocks_that_lie_inside_one_shard_all_meet(kind, fields, shards, block_bytes, monkeypatch):
    """Around the ring, a task then reads a shard's end before its start."""
    monkeypatch.setattr("tests.simulation.app.SHARDS", shards)
    with contextlib.closing(SimulatedApp(0, SketchConfig(), block_bytes=block_bytes)) as app:
        app.send([(user, item, 1) for user, items in PROFILES.items() for item in sorted(items)])
        found = app.ask({"type": kind} | fields).scores
    rows = ROWS[kind](PROFILES, **fields)
    assert found == {(row["user_a"], row["user_b"]): row["similarity"] for row in rows}
