"""All pairs, beside SciPy, rensa and datasketch. Each peer starts from the form that it likes."""

import itertools
from functools import partial
from pathlib import Path

import datasketch
import rensa
from scipy import sparse

from benchmarks import data
from benchmarks.measure import Pair, Results, race, timed
from dynsim.core.search.bands import choose_bands

SCIPY, RENSA, DATASKETCH = "SciPy, exact", "rensa, same bands", "datasketch, defaults"


def _token_lists(matrix: sparse.csr_array, kind: type) -> list[list]:
    tokens = [str(item).encode() if kind is bytes else str(item) for item in range(matrix.shape[1])]
    spans = itertools.pairwise(matrix.indptr)
    return [[tokens[item] for item in matrix.indices[start:end].tolist()] for start, end in spans]


def _checked(sketches: list, candidates: list, threshold: float) -> set[Pair]:
    pairs = ((a, b) for a, others in enumerate(candidates) for b in others if a < b)
    return {(a, b) for a, b in pairs if sketches[a].jaccard(sketches[b]) >= threshold}


def _with_rensa(profiles: list[list[str]], threshold: float) -> set[Pair]:
    rows, bands = choose_bands(threshold, 0.99)
    sketches = rensa.RMinHash.from_token_sets(profiles, rows * bands, 0)
    index = rensa.RMinHashLSH(threshold, rows * bands, bands)
    index.insert_many(sketches)
    return _checked(sketches, index.query_all(sketches), threshold)


def _with_datasketch(profiles: list[list[bytes]], threshold: float) -> set[Pair]:
    sketches, index = datasketch.MinHash.bulk(profiles), datasketch.MinHashLSH(threshold)
    with index.insertion_session() as session:
        for user, sketch in enumerate(sketches):
            session.insert(user, sketch)
    return _checked(sketches, [index.query(sketch) for sketch in sketches], threshold)


def _compare(results: Results, title: str, events: data.Stream, threshold: float) -> None:
    matrix, index = events.matrix(), events.index()
    works = {
        "dynsim": partial(index.pairs, threshold),
        "dynsim, with building its index": lambda: events.index().pairs(threshold),
        SCIPY: partial(data.exact_pairs, matrix, threshold),
        RENSA: partial(_with_rensa, _token_lists(matrix, str), threshold),
    }
    found = {name: work() for name, work in works.items()}
    seconds = race(works, 9)
    seconds[DATASKETCH], found[DATASKETCH] = timed(
        partial(_with_datasketch, _token_lists(matrix, bytes), threshold)
    )
    f1 = {}
    for name, pairs in found.items():
        numbered = set(data.numbered(pairs) if name.startswith("dynsim") else pairs)
        f1[name] = data.quality(numbered, found[SCIPY])["F1"]
        row = {"Data": title, "Method": name, "Seconds": seconds[name], "F1": f1[name]}
        results.row("search", row)
    if title in ("Gowalla", "Synthetic"):
        ours, start = seconds["dynsim"], f"All pairs, {title}:"
        results.target(f"{start} speed over SciPy's", seconds[SCIPY] / ours, least=10)
        results.target(f"{start} speed over rensa's", seconds[RENSA] / ours, least=3)
        results.target(f"{start} F1 less rensa's", f1["dynsim"] - f1[RENSA], least=0)


def run(results: Results, folder: Path | None) -> None:
    for title, threshold, path in data.real_files(folder):
        if title in ("Gowalla", "Facebook"):
            _compare(results, title, data.read_real(path), threshold)
    _compare(results, "Synthetic", data.synthetic(2200, 100_000, twin_every=10), 0.5)
