"""One rule for ids, the ways in from matrices and sets, and copies of an index."""

import copy
import datetime
import enum
import multiprocessing
import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse

from dynsim import InputError, SimilarityIndex
from dynsim.core.queries import parse_query
from tests.support import oracle
from tests.support.streams import clustered, index_of

Team = enum.Enum("Team", {"RED": "red"}, type=str)
Level = enum.Enum("Level", {"LOW": 7})
Rights = enum.IntFlag("Rights", "READ WRITE")
MATRIX = [[1, 2, 0, 0], [0, -1, 1, 0], [0, 0, 0, 0], [0, 0, 0, 5]]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Team.RED, "red"),
        (Level.LOW, "7"),
        (Rights.READ | Rights.WRITE, "3"),
        (7.0, "7"),
        (-0.0, "0"),
        (np.float32(2**24 - 1), "16777215"),
        (np.float64(2**53 - 1), "9007199254740991"),
        (Decimal("7.00"), "7"),
        (Decimal("1E+30"), str(10**30)),
        (np.str_("7.0"), "7.0"),
        ("NULL", "NULL"),
        (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"),
        (datetime.date(2024, 1, 31), "2024-01-31"),
    ],
    ids=repr,
)
def test_a_value_is_the_same_id_in_every_call(value, text):
    index = SimilarityIndex()
    index.update([value], [value])
    index.update([value, np.int8(99)], [value, text])  # NumPy's scalar takes the careful way
    index.add("other", value)
    index.add("other", [value])
    assert index.users() == sorted([text, "99", "other"])
    assert value in index
    assert [pair.similarity for pair in index.neighbors(value)] == [1, 1]
    assert len(index.neighbors(items=[value])) == 3
    assert index.compare(value, "other").intersection == 1
    assert index.distance_matrix([value, "99"]).tolist() == [0]
    index.remove("other", value)
    index.clear(value)
    assert index.users() == ["99"]


def test_a_query_message_takes_a_whole_float():
    assert parse_query({"type": "neighbors", "user": 7.0}).user == "7"
    assert parse_query({"type": "compare", "users": [7.0, "7.0"]}).users == ["7", "7.0"]
    with pytest.raises(InputError, match="string or an integer"):
        parse_query({"type": "forget", "user": 7.5})


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        (np.array([1, 2**24], np.float32), "rounded"),
        (np.array([1, 2048], np.float16), "rounded"),
        (pl.Series([1, 2**24 + 1], dtype=pl.Float32), "rounded"),
        ([1, 2.0**53], "rounded"),
        ([1, Decimal("1.5")], "string or an integer"),
        ([1, Decimal("NaN")], "string or an integer"),
        ([1, Decimal("1E+999999")], "longer than"),
        ([1, float("inf")], "string or an integer"),
        (np.ma.array([1, 2], mask=[False, True]), "missing"),
        (pd.array([2**60, None], "Int64"), "missing"),
        (pl.Series([2**60, None]), "missing"),
    ],
)
def test_a_number_that_may_not_be_the_id_is_refused(items, cause):
    with pytest.raises(InputError, match=f"event 1: the item .*{cause}"):
        SimilarityIndex().update(["a", "b"], items)


@pytest.mark.parametrize("column", [lambda v: pd.array(v, "Int64"), pl.Series, pa.array])
def test_large_integers_beside_a_gap_stay_exact(column):
    index = SimilarityIndex()
    index.update(["a", "b"], column([2**60 + 1, None]), ["add", "clear"])
    assert [pair.user_b for pair in index.neighbors(items=[2**60 + 1])] == ["a"]


@pytest.mark.parametrize(
    "column",
    [pl.Series, pa.array, lambda v: pd.Series(v, dtype="string"), lambda v: pa.array(["", *v])[1:]],
)
def test_long_columns_of_strings(column):
    users, items = [f"ü{n % 9}" for n in range(12_000)], [str(n % 50) for n in range(12_000)]
    index = SimilarityIndex()
    index.update(column(users), column(items))
    assert (
        list(index.pairs(0.1))
        == list(index_of([(*e, 1) for e in zip(users, items, strict=True)]).pairs(0.1))
        != []
    )
    assert len(index.neighbors(items=[7])) == 9
    for bad, cause in (("", "empty"), (None, "missing")):
        with pytest.raises(InputError, match=f"event 11999: the item is {cause}"):
            index.update(column(users), column([*items[1:], bad]))


def test_what_is_not_a_column_of_ids_is_refused():
    index = SimilarityIndex()
    for row in (
        sparse.csr_array(MATRIX)[[0]],
        sparse.coo_array([1, 0]),
        sparse.csr_matrix(MATRIX)[0],
    ):
        with pytest.raises(InputError, match="from_matrix"):
            index.add("a", row)
    with pytest.raises(InputError, match="a list or a column"):
        index.distance_matrix("ada")


@pytest.mark.parametrize(
    "kind", [list, np.array, pd.DataFrame, sparse.csr_array, sparse.csc_matrix, sparse.dok_array]
)
@pytest.mark.filterwarnings("ignore:the matrix has cells below 0")
def test_from_matrix(kind):
    index = SimilarityIndex.from_matrix(kind(MATRIX), seed=5)
    assert (index.users(), index.config.seed) == (["0", "1", "3"], 5)
    assert oracle.scores(index.pairs(0.1)) == {("0", "1"): 1 / 3}
    assert [pair.user_b for pair in index.neighbors(items=[3])] == ["3"]


@pytest.mark.filterwarnings("ignore:the matrix has cells below 0")
def test_a_matrix_may_have_names_and_stored_zeros():
    frame = pd.DataFrame(MATRIX, list("abcd"), list("wxyz"))
    named = SimilarityIndex.from_matrix(MATRIX, users=list("abcd"), items=list("wxyz"))
    for index in (SimilarityIndex.from_matrix(frame), named):
        assert [pair.user_b for pair in index.neighbors(items="z")] == ["d"]
    cancelling = sparse.coo_array(([0, 1, -1, 1], ([0, 1, 1, 2], [0, 0, 0, 0])))
    assert SimilarityIndex.from_matrix(cancelling).users() == ["2"]
    assert cancelling.nnz == 4


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        ([1, 0], "two dimensions"),
        ([[1], [1, 0]], "from_sets"),
        ([["0"]], "numbers"),
        (pd.DataFrame({"user": ["1"], "x": [1]}), "numbers"),
        ([[np.nan]], "NaN"),
        (np.ma.array([[1]], mask=True), "masked"),
    ],
)
def test_a_bad_matrix(matrix, cause):
    with pytest.raises(InputError, match=cause):
        SimilarityIndex.from_matrix(matrix)


def test_from_sets():
    profiles = oracle.profiles_after(clustered(1))
    assert oracle.scores(SimilarityIndex.from_sets(profiles).pairs(0.3)) == oracle.exact_pairs(
        profiles, 0.3
    )
    assert SimilarityIndex.from_sets({"a": [1, 1, "1"], "b": []}, min_count=2).users() == []
    with pytest.raises(InputError, match="user 'a': the items must be a list"):
        SimilarityIndex.from_sets({"a": "blur"})
    with pytest.raises(InputError, match="enumerate"):
        SimilarityIndex.from_sets([{1}])
    with pytest.raises(InputError, match="update"):
        SimilarityIndex.from_sets(pd.DataFrame({"user": [1], "item": [2]}))


def test_frames_with_integer_ids():
    index = SimilarityIndex.from_sets({10: [1], 9: [1], "007": [2], 7: [2, 3], 2**63: [3]})
    found, mine = index.neighbors(10), {"user_b": [9], "name": ["nine"]}
    assert found.to_pandas(ids=int).merge(pd.DataFrame(mine)).values.tolist() == [
        [10, 9, 1, True, "nine"]
    ]
    assert found.to_polars(ids=int).join(pl.DataFrame(mine), "user_b").rows() == [
        (10, 9, 1, True, "nine")
    ]
    by_items = index.neighbors(items=[3])
    assert by_items.to_polars(ids=int).rows()[0][:2] == (None, 2**63)
    assert by_items.to_pandas(ids=int).user_a.isna().all()
    assert index.neighbors(5).to_polars(ids=int).dtypes[:2] == [pl.Int64] * 2
    with pytest.raises(InputError, match="'007' is not an integer"):
        index.neighbors(7).to_pandas(ids=int)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda i: pickle.loads(pickle.dumps(i))]
)
def test_a_copy_is_whole_and_apart(clone):
    index = index_of(clustered(2, largest=500), sample_size=32, threads=3)
    copied = clone(index)
    assert (list(copied.pairs(0.2)), copied.threads) == (list(index.pairs(0.2)), 3)
    copied.clear("u1")
    assert ("u1" in index, "u1" in copied) == (True, False)


def test_a_pool_of_processes_can_ask_an_index():
    index = index_of(clustered(1))
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        (found,) = pool.map(index.neighbors, ["u1"])
    assert list(found) == list(index.neighbors("u1")) != []
