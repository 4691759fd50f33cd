"""Matrices and frames as people have them, and saved indexes that are not at a path."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from dynsim import InputError, SimilarityIndex, StateError
from dynsim.core import table_engine

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MATRIX = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 1]])
PROFILES = {"ann": ["0"], "bo": ["1"], "cy": ["1", "2"]}
LOG = {"userId": [11, 11, 12, 13], "movieId": [70, 71, 70, 72]}


def profiles(matrix, **names):
    index = SimilarityIndex.from_matrix(matrix, keep_items=True, **names)
    return {user: index.items(user) for user in index.users()}


@pytest.mark.parametrize(
    "users",
    [
        {"bo": 1, "cy": 2, "ann": 0},
        {2: "cy", 0: "ann", 1: "bo"},
        {"2": "cy", "0": "ann", "1": "bo"},
        {"bo": 1.0, "cy": 2.0, "ann": 0.0},
        {"ann": 1, "bo": 2, "cy": 3},
        dict.fromkeys(PROFILES),
        pd.Series({"bo": 1, "cy": 2, "ann": 0}),
        pd.Series([*PROFILES], index=[2, 0, 1]),
    ],
)
def test_a_mapping_of_names_is_followed(users):
    assert profiles(MATRIX, users=users) == PROFILES


@pytest.mark.parametrize("users", [{0: 1, 1: 2, 2: 0}, {"bo": 2, "ann": 1, "cy": 3}, {*PROFILES}])
def test_names_in_no_clear_order_are_refused(users):
    with pytest.raises(InputError, match="give a list"):
        profiles(MATRIX, users=users)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_with_ids_in_a_column(frame):
    wide = {"x": [1, 0], "y": [1, 1]}
    for columns in (LOG, {"who": ["ann", "bo"], **wide}, {**wide, "user_id": [0, 7]}):
        with pytest.raises(InputError, match="update"):
            profiles(frame(columns))
    assert profiles(frame(wide), users=["ann", "bo"]) == {"ann": ["x", "y"], "bo": ["y"]}
    assert profiles(frame({"user": [0, 1, 0], "id": [1, 0, 0]})) == {"0": ["id"], "1": ["user"]}


def test_other_frames_that_are_no_matrix():
    for frame in (pd.DataFrame(LOG).set_index("userId"), pl.DataFrame(LOG).lazy()):
        with pytest.raises(InputError, match=r"update|collect"):
            profiles(frame)


def test_doubtful_matrices_are_warned_of():
    for matrix, doubt in [
        (np.array([*LOG.values()]).T, "update"),
        (pl.DataFrame({"who": [3, 4, 5, 6], "x": [1, 0, 0, 0]}), "may hold ids"),
        (pd.DataFrame({"Student ID": [1, 0, 2, 0], "tea": [0, 1, 1, 0]}), "may hold ids"),
        (sparse.csr_array(-MATRIX), "below 0"),
    ]:
        with pytest.warns(UserWarning, match=doubt) as caught:
            SimilarityIndex.from_matrix(matrix)
        assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", [float, int, bool])
def test_a_sparse_frame_stays_sparse(kind):
    frame = pd.DataFrame.sparse.from_spmatrix(sparse.eye(20_000, 500, k=-3, dtype=kind))
    frame["dense"] = (np.arange(20_000) == 3).astype(int)
    tracemalloc.start()
    index = SimilarityIndex.from_matrix(frame, keep_items=True)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (len(index), index.items(3), index.items(502)) == (500, ["0", "dense"], ["499"])
    assert peak < 5 << 20  # made dense, it has ten million cells


def test_zeros_in_place_of_any_frame_are_damage(monkeypatch, tmp_path):
    monkeypatch.setattr(table_engine, "_SAVED_PART_BYTES", 100)
    SimilarityIndex.from_sets({user: [1, 2] for user in range(30)}).save(saved := io.BytesIO())
    data, start, starts = saved.getvalue(), 12, []
    while length := int.from_bytes(data[start : start + 8], "little"):
        starts.append(start)
        start += 12 + length
    assert len(starts) > 3
    for start in starts:
        for count in (12, 64, len(data) - start):
            with pytest.raises(StateError, match="damaged"):
                SimilarityIndex.load(
                    io.BytesIO(data[:start] + bytes(count) + data[start + count :])
                )
    (tmp_path / "two").write_bytes(2 * data)
    with pytest.raises(StateError, match="damaged"):
        SimilarityIndex.load(tmp_path / "two")
    with (tmp_path / "two").open("rb") as two:
        assert [len(SimilarityIndex.load(two)), len(SimilarityIndex.read(two))] == [30, 30]


@pytest.mark.parametrize("file", [io.StringIO(), None])
def test_what_is_neither_a_path_nor_a_binary_file(file):
    for call in (SimilarityIndex().save, SimilarityIndex.load):
        with pytest.raises(InputError, match="needs a path, or a file"):
            call(file)


def test_a_deeply_nested_id():
    index, nested = SimilarityIndex(keep_items=True), []
    for _ in range(100_000):
        nested = [nested]
    for call in (
        lambda: index.add(nested, 1),
        lambda: index.add("ada", nested),
        lambda: index.update([nested], [1]),
        lambda: index.update([1], [1], [nested]),
        lambda: index.neighbors(nested),
        lambda: index.recommend(items=nested),
        lambda: index.compare("ada", nested),
        lambda: SimilarityIndex.from_sets({"ada": nested}),
        lambda: SimilarityIndex.from_matrix(nested),
    ):
        with pytest.raises(InputError):
            call()
