"""The paper's rational set similarities, cosine and overlap, and the roots of each."""

import functools
import math
from typing import NamedTuple, Self

import numpy as np

from dynsim.core.native import Array, lib
from dynsim.errors import InputError, excerpt, suggestion

NAMED_WEIGHTS = {
    "jaccard": (1, 0, 0, 1),
    "anderberg": (1, 0, 0, 2),
    "dice": (2, 0, 0, 1),
    "hamming": (1, 1, 0, 1),
    "rogers-tanimoto": (1, 1, 0, 2),
}
FORMULAS: dict[str, int] = {"cosine": lib.DS_COSINE, "overlap": lib.DS_OVERLAP}
_ALIASES = {"sorensen-dice": "dice", "sørensen-dice": "dice", "tanimoto": "jaccard"}
_NAMES = (*NAMED_WEIGHTS, *FORMULAS)


@functools.lru_cache(64)
def plain_name(measure: str) -> str:
    """A measure's name, in its one usual spelling."""
    name = measure.strip().lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name not in _NAMES:
        raise InputError(
            f"unknown measure {excerpt(measure)}: give four weights or one of "
            f"{', '.join(_NAMES)}{suggestion(name, [*_NAMES, *_ALIASES])}"
        )
    return name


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


class Measure(NamedTuple):
    """The fields of `ds_measure`. Only the rational formula has weights:

    (x*shared + y*absent + z*different) / (x*shared + y*absent + z_prime*different)
    """

    formula: int
    x: float
    y: float
    z: float
    z_prime: float
    root: float
    universe_size: int

    @classmethod
    @functools.lru_cache(64)
    def of(cls, measure: str | tuple[float, ...], root: float, universe_size: int | None) -> Self:
        if not 0 < root <= 1:
            raise InputError(f"root must be above 0 and at most 1, not {root}")
        if isinstance(measure, str) and (formula := FORMULAS.get(plain_name(measure))):
            return cls(formula, 0, 0, 0, 0, root, 0)
        weights = NAMED_WEIGHTS[plain_name(measure)] if isinstance(measure, str) else measure
        if len(weights) != 4:
            raise InputError(f"a measure has four weights x, y, z, z', not {len(weights)}")
        if broken := _broken_condition(*weights):
            raise InputError(f"the weights {list(weights)} break the condition {broken}")
        x, y, z, z_prime = map(float, weights)
        if y and not universe_size:
            raise InputError(
                "this measure counts items that both users lack, so it needs universe_size: "
                "the number of items that there are"
            )
        return cls(lib.DS_RATIONAL, x, y, z, z_prime, root, universe_size or 0)

    @property
    def scores_strangers(self) -> bool:
        """Whether users who share no item can score above 0."""
        return bool(self.y or self.z)

    def similarity(self, shared: Array, different: Array, size_a: Array, size_b: Array) -> Array:
        if self.formula == lib.DS_COSINE:
            plain = np.sqrt(shared**2 / np.maximum(size_a * size_b, 1))
        elif self.formula == lib.DS_OVERLAP:
            plain = shared / np.maximum(np.minimum(size_a, size_b), 1)
        else:
            plain = self._rational(shared, different)
        rooted: Array = plain if self.root == 1 else 1 - (1 - plain) ** self.root
        return rooted

    def _rational(self, shared: Array, different: Array) -> Array:
        absent = np.maximum(self.universe_size - shared - different, 0)
        agreement = self.x * shared + self.y * absent
        total = agreement + self.z_prime * different
        plain: Array = np.divide(
            agreement + self.z * different, total, out=np.ones(len(total)), where=total > 0
        )
        return plain

    def check_matches(self, matches: Array) -> None:
        if self.y:
            self.check_universe(matches["together"][matches["level"] == 0])

    def check_universe(self, items_seen: Array | int) -> None:
        """Refuses a universe smaller than counts of distinct items that are sure."""
        most = int(np.max(items_seen, initial=0))
        if self.y and most > self.universe_size:
            raise InputError(
                f"universe_size is {self.universe_size:,}, but users hold at least {most:,} "
                "distinct items; set it to the number of items that there are"
            )
