"""Find similar users in a stream where items are added and removed."""

from typing import TYPE_CHECKING

from dynsim import _moved  # noqa: F401
from dynsim.core.comparison import Comparison
from dynsim.core.evaluation import Evaluation, EvaluationRow, evaluate
from dynsim.core.index import SimilarityIndex
from dynsim.core.pairs import Pair, Pairs
from dynsim.core.recommend.descriptions import Description
from dynsim.core.recommend.recommendations import Recommendation, Recommendations
from dynsim.core.search.list_keeper import Neighbor
from dynsim.core.watch import Watch
from dynsim.errors import DynsimError, InputError, StateError

if TYPE_CHECKING:
    from dynsim.service.client import Client
else:

    def __getattr__(name: str) -> object:
        """A program that uses only the library does not wait for Kafka's client to load."""
        if name != "Client":
            raise AttributeError(f"module 'dynsim' has no attribute {name!r}")
        from dynsim.service.client import Client

        return Client


__all__ = [
    "Client",
    "Comparison",
    "Description",
    "DynsimError",
    "Evaluation",
    "EvaluationRow",
    "InputError",
    "Neighbor",
    "Pair",
    "Pairs",
    "Recommendation",
    "Recommendations",
    "SimilarityIndex",
    "StateError",
    "Watch",
    "evaluate",
]
