"""The two ways to turn the voters into scores. docs/method.md explains their numbers."""

from typing import Literal, NamedTuple

ModelName = Literal["ridge", "votes"]


class Model(NamedTuple):
    """The fields of `ds_model`. They are stored with a query, so their order is a format."""

    is_ridge: bool
    voters: int
    min_voters: int = 1
    rarity: float = 0.5
    novelty: float = 0
    sharpness: float = 1.5
    size_power: float = 0.25
    holders_power: float = 0.25
    penalty: float = 2
    few_penalty: float = 50


# benchmarks/recommend.py checks the ridge's numbers against others.
RIDGE, VOTES = Model(True, 600, novelty=0.2), Model(False, 200)
MODELS: dict[str, Model] = {"ridge": RIDGE, "votes": VOTES}
