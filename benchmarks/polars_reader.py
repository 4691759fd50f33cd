"""What `dynsim compare FILE A B` does, with Polars reading only the two columns that are needed."""

import sys

import polars as pl

from dynsim import SimilarityIndex

if __name__ == "__main__":
    path, *users = sys.argv[1:]
    scan = {"csv": pl.scan_csv, "jsonl": pl.scan_ndjson, "parquet": pl.scan_parquet}
    frame = scan[path.rpartition(".")[2]](path).select("user_id", "item_id").collect()
    index = SimilarityIndex()
    index.update(frame["user_id"], frame["item_id"])
    print(index.compare(*users).size_a)
