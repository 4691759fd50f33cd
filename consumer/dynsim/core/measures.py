"""Rational set similarities and their roots, as the paper's section 2 defines them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dynsim.core.native import Array
from dynsim.errors import InputError, excerpt, suggestion

NAMED_WEIGHTS = {
    "jaccard": (1, 0, 0, 1),
    "anderberg": (1, 0, 0, 2),
    "dice": (2, 0, 0, 1),
    "hamming": (1, 1, 0, 1),
    "rogers-tanimoto": (1, 1, 0, 2),
}
_ALIASES = {"sorensen-dice": "dice", "sørensen-dice": "dice"}


def _weights_of(measure: str | Sequence[float]) -> Sequence[float]:
    if not isinstance(measure, str):
        return measure
    name = measure.strip().lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name not in NAMED_WEIGHTS:
        raise InputError(
            f"unknown measure {excerpt(measure)}: give four weights or one of "
            f"{', '.join(NAMED_WEIGHTS)}{suggestion(name, NAMED_WEIGHTS)}"
        )
    return NAMED_WEIGHTS[name]


def _broken_condition(x: float, y: float, z: float, z_prime: float) -> str | None:
    if not all(math.isfinite(weight) and weight >= 0 for weight in (x, y, z, z_prime)):
        return "x, y, z, z' >= 0, and finite"
    if z >= z_prime:
        return "z < z' (or a difference would not lower the similarity)"
    if x == y == 0:
        return "x > 0 or y > 0 (or agreement would not raise the similarity)"
    if any(weight and not 1e-9 <= weight <= 1e9 for weight in (x, y, z, z_prime)):
        return "each is 0, or from 1e-9 to 1e9"
    return None


@dataclass(frozen=True)
class Measure:
    """(x*shared + y*absent + z*different) / (x*shared + y*absent + z_prime*different)."""

    x: float
    y: float
    z: float
    z_prime: float
    root: float = 1.0
    universe_size: int = 0

    @classmethod
    def of(cls, measure: str | Sequence[float], root: float, universe_size: int | None) -> Self:
        weights = _weights_of(measure)
        if len(weights) != 4:
            raise InputError(f"a measure has four weights x, y, z, z', not {len(weights)}")
        if broken := _broken_condition(*weights):
            raise InputError(f"the weights {list(weights)} break the condition {broken}")
        if not 0 < root <= 1:
            raise InputError(f"root must be above 0 and at most 1, not {root}")
        x, y, z, z_prime = map(float, weights)
        if y and not universe_size:
            raise InputError(
                "this measure counts items that both users lack, so it needs universe_size: "
                "the number of items that there are"
            )
        return cls(x, y, z, z_prime, root, universe_size or 0)

    def similarity(self, shared: Array, different: Array) -> Array:
        absent = np.maximum(self.universe_size - shared - different, 0)
        agreement = self.x * shared + self.y * absent
        total = agreement + self.z_prime * different
        plain: Array = np.divide(
            agreement + self.z * different, total, out=np.ones(len(total)), where=total > 0
        )
        return plain if self.root == 1 else 1 - (1 - plain) ** self.root

    def check_universe(self, items_seen: Array | int) -> None:
        """Refuses a universe smaller than counts of distinct items that are sure."""
        most = int(np.max(items_seen, initial=0))
        if self.y and most > self.universe_size:
            raise InputError(
                f"universe_size is {self.universe_size:,}, but users hold at least {most:,} "
                "distinct items; set it to the number of items that there are"
            )
