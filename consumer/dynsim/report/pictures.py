"""The shapes of each picture, in the units of its SVG."""

import math
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform

from dynsim.core.native import Array
from dynsim.report import layout
from dynsim.report.findings import Findings

Shapes = dict[str, Any]

LABEL_CHARACTERS = 14
_CHARACTER_WIDTH = 6.6
_MAP_SIZE = np.array([900.0, 540.0])
_HEAT_SIDE, _TREE_WIDTH = 640, 110
_CHART_WIDTH, _CHART_HEIGHT = 820, 170
_SHADES = np.array([[246, 248, 251], [158, 202, 225], [49, 130, 189], [8, 48, 107]])


def _distances(findings: Findings) -> Array:
    return np.array([comparison.distance for comparison in findings.comparisons])


def _label_width(findings: Findings) -> float:
    return _CHARACTER_WIDTH * min(max(map(len, findings.users)), LABEL_CHARACTERS)


def shade(share: float) -> str:
    stops = np.linspace(0, 1, len(_SHADES))
    return "#" + "".join(f"{round(np.interp(share, stops, part)):02x}" for part in _SHADES.T)


def user_map(findings: Findings) -> Shapes:
    points = layout.map_points(_distances(findings))
    points = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-6) * _MAP_SIZE
    points = layout.spread(points, np.array([_label_width(findings) + 10, 34]))
    margin = np.array([_label_width(findings) / 2 + 24, 32])
    size = np.maximum(np.ptp(points, axis=0), _MAP_SIZE)
    points += margin + size / 2 - (points.min(axis=0) + points.max(axis=0)) / 2
    place = dict(zip(findings.users, points.round(1).tolist(), strict=True))
    joined = [each for each in findings.comparisons if each.similarity >= findings.query.threshold]
    return {
        "size": (size + 2 * margin).round().tolist(),
        "marks": [
            (user, *place[user], n < findings.top_count) for n, user in enumerate(findings.users)
        ],
        "lines": [(pair, place[pair.user_a], place[pair.user_b]) for pair in joined],
    }


def _tree_path(order: list[int], merges: Array, cell: float) -> str:
    spots = {leaf: (0.0, (row + 0.5) * cell) for row, leaf in enumerate(order)}
    tallest, path = max(merges[:, 2].max(), 1e-12), []
    for number, (first, second, height, _) in enumerate(merges.tolist(), len(order)):
        (x1, y1), (x2, y2), x = (
            spots[int(first)],
            spots[int(second)],
            height / tallest * _TREE_WIDTH,
        )
        path.append(f"M{x1:.1f} {y1:.1f}H{x:.1f}V{y2:.1f}H{x2:.1f}")
        spots[number] = x, (y1 + y2) / 2
    return "".join(path)


def heat_map(findings: Findings) -> Shapes:
    distances = _distances(findings)
    order, merges = layout.cluster(distances)
    similarity = 1 - squareform(distances)[np.ix_(order, order)]
    # Measures that count shared absences have a high floor, so the scale starts at the least.
    low, high = (
        math.floor((1 - distances.max()) * 20) / 20,
        math.ceil((1 - distances.min()) * 20) / 20,
    )
    low, high = (low, high) if high > low else (0, 1)
    cell = min(_HEAT_SIDE / len(order), 36)
    return {
        "users": [findings.users[leaf] for leaf in order],
        "rows": [
            [(value, shade((value - low) / (high - low))) for value in row]
            for row in similarity.tolist()
        ],
        "cell": cell,
        "margin": _label_width(findings) + 26,
        "tree": _tree_path(order, merges, cell),
        "tree_width": _TREE_WIDTH,
        "scale": (low, high, [shade(share) for share in np.linspace(0, 1, len(_SHADES))]),
    }


def histogram(findings: Findings) -> Shapes:
    similarity = findings.pairs.similarity
    span = max(similarity.max() - similarity.min(), 1e-9)
    step = next(
        step for step in (0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05) if span / step < 30
    )
    bins = np.floor(similarity / step + 1e-9).astype(int)
    counts = np.bincount(bins - bins.min()).tolist()
    bars = [
        (
            round((int(bins.min()) + n) * step, 4),
            count,
            max(_CHART_HEIGHT * count / max(counts), count > 0),
        )
        for n, count in enumerate(counts)
    ]
    return {
        "bars": bars,
        "step": step,
        "width": min(_CHART_WIDTH / len(bars), 80),
        "height": _CHART_HEIGHT,
    }
