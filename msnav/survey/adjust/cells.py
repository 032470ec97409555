"""Points sorted into the cells of an octree, and a plane through each cell's points."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

_BITS = 20  # of each axis in a key


class Fits(NamedTuple):
    counts: Array  # (n,) points that were used
    means: Array  # (n, 4) x, y, z and time
    covariances: Array  # (n, 4, 4)
    spreads: Array  # (n, 3) RMS along the axes, the smallest first
    axes: Array  # (n, 3, 3) rows, the normal first


@kernel
def cell_keys(positions: Array, size: float, levels: int) -> Array:
    """Sorted by these, the points of a cell lie together, and so do those of its ``levels`` ancestors.

    An ancestor's key is the key shifted right by three bits a level.
    """
    keys = np.empty(len(positions), np.int64)
    for i in range(len(positions)):
        coarse, fine = 0, 0
        for axis in range(3):
            index = math.floor(positions[i, axis] / size) & ((1 << _BITS) - 1)
            coarse = (coarse << (_BITS - levels)) | (index >> levels)
            for level in range(levels):
                fine |= ((index >> level) & 1) << (3 * level + axis)
        keys[i] = (coarse << (3 * levels)) | fine
    return keys


def runs(keys: Array, fewest: int = 1) -> Array:
    """(n, 2) where each run of equal keys starts and ends, if it is long enough."""
    edges = np.r_[0, np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(keys)]
    spans = np.column_stack((edges[:-1], edges[1:]))
    return spans[np.diff(edges) >= fewest]


def rows_of(spans: Array) -> tuple[Array, Array]:
    """Every row in the spans, and the span that it is in."""
    lengths = spans[:, 1] - spans[:, 0]
    which = np.repeat(np.arange(len(spans)), lengths)
    return np.arange(len(which)) + (spans[:, 1] - np.cumsum(lengths))[which], which


def fit_planes(points: Array, spans: Array, near: Fits | None = None, within: Array | float = np.inf) -> Fits:
    """``points`` is (n, 4), with times. Given ``near``, only the points ``within`` its planes count."""
    gates = np.zeros((len(spans), 5))
    gates[:, 4] = within
    if near is not None:
        gates[:, :3], gates[:, 3] = near.axes[:, 0], np.sum(near.axes[:, 0] * near.means[:, :3], axis=1)
    counts, means, covariances = np.zeros(len(spans)), np.zeros((len(spans), 4)), np.zeros((len(spans), 4, 4))
    _moments(np.ascontiguousarray(points), np.ascontiguousarray(spans), gates, counts, means, covariances)
    variances, vectors = np.linalg.eigh(covariances[:, :3, :3])
    return Fits(counts, means, covariances, np.sqrt(np.maximum(variances, 0.0)), vectors.transpose(0, 2, 1))


@kernel
def _moments(points: Array, spans: Array, gates: Array, counts: Array, means: Array, products: Array) -> None:
    for cell in range(len(spans)):
        first, gate, mean, product = spans[cell, 0], gates[cell], means[cell], products[cell]
        for i in range(first, spans[cell, 1]):
            if (
                abs(gate[0] * points[i, 0] + gate[1] * points[i, 1] + gate[2] * points[i, 2] - gate[3])
                > gate[4]
            ):
                continue
            counts[cell] += 1.0
            for j in range(4):
                offset = points[i, j] - points[first, j]  # from a point of the cell, to keep the digits
                mean[j] += offset
                for k in range(j + 1):
                    product[j, k] += offset * (points[i, k] - points[first, k])
        count = max(counts[cell], 1.0)
        for j in range(4):
            for k in range(j + 1):
                product[j, k] = product[k, j] = (product[j, k] - mean[j] * mean[k] / count) / count
        for j in range(4):
            mean[j] = mean[j] / count + points[first, j]
