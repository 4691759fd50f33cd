"""Where things go in the pictures, from the distances between users."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.spatial.distance import cdist, squareform

from dynsim.core.native import Array

_STARTS, _STEPS = 8, 300
_NEAREST = 0.05  # keeps identical users from weighing without bound


def _lower_stress(points: Array, distances: Array, weights: Array) -> tuple[float, Array]:
    """Stress majorization (SMACOF)."""
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(_STEPS):
        pull = weights * distances / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return float((weights * (cdist(points, points) - distances) ** 2).sum()), points


def map_points(condensed: Array) -> Array:
    """Multidimensional scaling to the plane, widest from left to right.

    Most users are strangers, all equally far apart, which no plane can show. So short distances
    weigh more.
    """
    distances = squareform(np.maximum(condensed / max(condensed.max(), 1e-12), _NEAREST) ** 2)
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    rng = np.random.default_rng(0)
    starts = (rng.normal(size=(len(distances), 2)) for _ in range(_STARTS))
    _, points = min(
        (_lower_stress(start, distances, weights) for start in starts), key=lambda run: run[0]
    )
    turned: Array = points @ np.linalg.svd(points, full_matrices=False)[2].T
    return turned


def spread(points: Array, gap: Array) -> Array:
    """Nudges marks apart until their boxes, of size `gap`, no longer overlap."""
    points = points / gap + np.random.default_rng(0).normal(scale=1e-3, size=points.shape)
    for _ in range(_STEPS):
        offsets = points[:, None] - points[None]
        apart = np.abs(offsets).max(axis=2) + np.eye(len(points))
        if apart.min() > 0.98:
            break
        push = np.maximum(1 - apart, 0) / np.maximum(apart, 1e-6)
        points = points + 0.25 * (offsets * push[..., None]).sum(axis=1)
    return points * gap


def cluster(condensed: Array) -> tuple[list[int], Array]:
    """The leaf order that keeps neighbours most alike, and the tree's merges."""
    merges = linkage(condensed, "average", optimal_ordering=True)
    return leaves_list(merges).tolist(), merges
