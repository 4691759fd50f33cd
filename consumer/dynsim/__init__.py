"""Find similar users in a stream where items are added and removed."""

from dynsim.core.comparison import Comparison
from dynsim.core.index import SimilarityIndex
from dynsim.core.pairs import Pair, Pairs
from dynsim.errors import DynsimError, InputError, StateError

__all__ = [
    "Comparison",
    "DynsimError",
    "InputError",
    "Pair",
    "Pairs",
    "SimilarityIndex",
    "StateError",
]
