"""The library's surface: ids, columns, results and files."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dynsim import InputError, Pair, SimilarityIndex, StateError
from tests.support.streams import clustered, index_of


def test_the_library_imports_no_kafka():
    code = "import sys, dynsim; sys.exit('confluent_kafka' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_ids_are_kept_as_typed_and_integers_equal_their_text():
    index = SimilarityIndex()
    numbers = [7, -7, 0, 2**63 - 1, -(2**63), 2**63, 2**70]
    texts = ["007", "+7", "-0", " 7", "7.0", "é\x00", "x" * 1024]
    for user in (*numbers, *map(str, numbers), *texts, np.int32(7)):
        index.add(user, user)
    assert index.users() == sorted([*map(str, numbers), *texts])
    assert len(index.pairs(0.01, recall=1)) == 0
    assert index.compare(2**63, "7")[4:6] == (1, 1)


def test_short_and_long_ids_outlast_growth_and_the_reuse_of_their_places():
    index = SimilarityIndex()
    names = [f"u{number}".ljust(5 + number % 7, "x") for number in range(3000)]
    early, late = names[:2000], names[2000:]
    index.update(early, early)
    for name in early[::2]:
        index.clear(name)
    index.update(late, late)
    assert index.users() == sorted(early[1::2] + late)
    assert [name in index for name in early] == [False, True] * 1000


@pytest.mark.parametrize(
    "bad", [None, "", 1.5, True, b"bytes", "x" * 1025, "\ud800", [1], 10**5000], ids=type
)
def test_a_bad_id_is_named_and_nothing_is_applied(bad):
    index = SimilarityIndex()
    with pytest.raises(InputError, match="event 1: the item"):
        index.update(["ada", "bob"], ["fine", bad])
    with pytest.raises(InputError, match="the item"):
        index.add("ada", ["fine", bad])
    with pytest.raises(InputError, match="the user"):
        index.add(bad, "fine")
    assert len(index) == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((["a"], [1, 2]), "1 users but 2 items"),
        ((["a"], [1], [0]), "the op must be"),
        ((["a"], [1], np.array([2])), "the op must be"),
        (("ab", [1, 2]), "a list or a column"),
        ((["a", "b"], pd.Series([1, None])), "event 1: the item is missing"),
        ((np.zeros((2, 2), int), [1, 2]), "one dimension"),
    ],
)
def test_bad_columns(arguments, cause):
    with pytest.raises(InputError, match=cause):
        SimilarityIndex().update(*arguments)


@pytest.mark.parametrize(
    "column",
    [
        list,
        tuple,
        iter,
        np.array,
        pd.Series,
        pd.Categorical,
        pd.array,
        pl.Series,
        lambda v: np.repeat(v, 2)[::2],
    ],
)
def test_columns_of_every_kind(column):
    events = clustered(1)
    events += [(user, item, -1) for user, item, _ in events[::4]]
    index = SimilarityIndex()
    index.update(*(column(list(values)) for values in zip(*events, strict=True)))
    assert list(index.pairs(0.3)) == list(index_of(events).pairs(0.3)) != []


def test_a_result_is_a_sequence_and_a_frame():
    index = SimilarityIndex()
    index.update(["b", "a", "c", "c"], [1, 1, 1, 2])
    found = index.pairs(0.5)
    rows = [("a", "b", 1.0, True), ("a", "c", 0.5, True), ("b", "c", 0.5, True)]
    assert (list(found), found[-1].user_a, list(found[1:])) == (rows, "b", rows[1:])
    assert found.to_polars().rows() == list(found.to_pandas().itertuples(index=False)) == rows
    assert list(SimilarityIndex().pairs(0.5).to_polars().columns) == list(Pair._fields)


def test_threads_may_share_an_index():
    index = SimilarityIndex()

    def work(user):
        for start in range(0, 3000, 100):
            index.add(user, range(start, start + 100))
            index.pairs(0.5)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert len(index.pairs(1.0)) == 28


def test_a_loaded_index_goes_on_where_it_was(tmp_path):
    events = clustered(2, largest=500)
    index = index_of(events, seed=3, sample_size=32)
    index.save(tmp_path / "likes.dynsim")
    loaded = SimilarityIndex.load(tmp_path / "likes.dynsim")
    for each in (index, loaded):
        each.update(*zip(*((u, i, -1) for u, i, _ in events if i % 20), strict=True))
    assert list(loaded.pairs(0.2)) == list(index.pairs(0.2)) != []
    assert [path.name for path in tmp_path.iterdir()] == ["likes.dynsim"]


def test_any_damage_to_a_saved_index_is_noticed(tmp_path):
    path = tmp_path / "likes.dynsim"
    index_of(clustered(2, users=3, largest=5)).save(path)
    whole = path.read_bytes()
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(StateError, match=r"likes\.dynsim"):
                SimilarityIndex.load(path)
