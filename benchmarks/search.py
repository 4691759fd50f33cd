"""All pairs, beside SciPy, rensa and datasketch. Each peer starts from the form that it likes."""

import itertools
from functools import partial
from pathlib import Path

import datasketch
import rensa
from scipy import sparse

from benchmarks import data
from benchmarks.measure import Pair, Results, timed
from dynsim.core.planning import choose_bands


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


def _race(results: Results, title: str, events: data.Stream, threshold: float) -> None:
    matrix = events.matrix()
    building, index = timed(events.index)
    ours, found = timed(partial(index.pairs, threshold), 9)
    scipy_seconds, exact = timed(partial(data.exact_pairs, matrix, threshold), 3)
    runs = {
        "dynsim": (ours, set(data.numbered(found))),
        "dynsim, with building its index": (ours + building, set(data.numbered(found))),
        "SciPy, exact": (scipy_seconds, set(exact)),
        "rensa, same bands": timed(partial(_with_rensa, _token_lists(matrix, str), threshold), 3),
        "datasketch, defaults": timed(
            partial(_with_datasketch, _token_lists(matrix, bytes), threshold)
        ),
    }
    f1 = {name: data.quality(pairs, exact)["F1"] for name, (_, pairs) in runs.items()}
    for name, (seconds, _) in runs.items():
        results.row("search", {"Data": title, "Method": name, "Seconds": seconds, "F1": f1[name]})
    if title in ("Gowalla", "Synthetic"):
        index.threads = 2
        results.target(f"All pairs, {title}: speed over SciPy's", scipy_seconds / ours, least=10)
        results.target(
            f"All pairs, {title}: speed over rensa's", runs["rensa, same bands"][0] / ours, least=3
        )
        results.target(
            f"All pairs, {title}: F1 less rensa's", f1["dynsim"] - f1["rensa, same bands"], least=0
        )
        results.target(
            f"All pairs, {title}: two threads over one",
            ours / timed(partial(index.pairs, threshold), 9)[0],
            least=1.7,
        )


def run(results: Results, folder: Path | None) -> None:
    for title, threshold, path in data.real_files(folder):
        if title in ("Gowalla", "Facebook"):
            _race(results, title, data.read_real(path), threshold)
    _race(results, "Synthetic", data.synthetic(2200, 100_000, twin_every=10), 0.5)
