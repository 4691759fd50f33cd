"""The ways to turn the voters into scores. docs/method.md explains their numbers."""

from typing import Literal, NamedTuple

from dynsim.core.native import lib

ModelName = Literal["ridge", "votes"]
ItemMeasure = Literal["cosine", "jaccard"]


class Model(NamedTuple):
    """The fields of `ds_model`. They are stored with a query, so their order is a format."""

    kind: int
    voters: int
    min_voters: int = 1
    rarity: float = 0.5
    novelty: float = 0
    sharpness: float = 1.5
    size_power: float = 0.25
    holders_power: float = 0.25
    penalty: float = 2
    few_penalty: float = 50

    @property
    def is_ridge(self) -> bool:
        return bool(self.kind == lib.DS_RIDGE)


# benchmarks/recommend.py checks the ridge's numbers against others.
RIDGE, VOTES = Model(lib.DS_RIDGE, 600, novelty=0.2), Model(lib.DS_VOTES, 200)
MODELS: dict[str, Model] = {"ridge": RIDGE, "votes": VOTES}
ITEM_MEASURES: dict[str, Model] = {
    "cosine": Model(lib.DS_ITEM_COSINE, lib.DS_EXACT_HOLDERS),
    "jaccard": Model(lib.DS_ITEM_JACCARD, lib.DS_EXACT_HOLDERS),
}
POPULAR = Model(lib.DS_POPULAR, 1)
