"""Points grouped into voxels, by one integer key for each voxel."""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

# The columns of a thinned cloud, after x, y and z in metres: seconds, and how many points a row stands for.
TIME, WEIGHT = 3, 4
SLICE_S = 0.1  # points further apart in time never share a centroid, as their corrections may differ
_BITS = 20  # of each axis in a key


@kernel
def voxel_keys(positions: Array, size: float, levels: int) -> Array:
    """(n,) keys of the cubes that hold (n, 3) positions, or of the square columns that hold (n, 2).

    Sorted by key, the points of a voxel lie together, and so do those of its ``levels`` ancestors in an
    octree. An ancestor's key is the key shifted right by three bits a level. Keys repeat after 2^20 voxels.
    """
    keys = np.empty(len(positions), np.int64)
    for i in range(len(positions)):
        coarse, fine = 0, 0
        for axis in range(3):
            index = math.floor(positions[i, axis] / size) % (1 << _BITS) if axis < positions.shape[1] else 0
            coarse = (coarse << (_BITS - levels)) | (index >> levels)
            for level in range(levels):
                fine |= ((index >> level) & 1) << (3 * level + axis)
        keys[i] = (coarse << (3 * levels)) | fine
    return keys


def by_voxel(positions: Array, size: float, levels: int = 0, stable: bool = True) -> tuple[Array, Array]:
    """The order that sorts points by voxel, and their keys in that order. An unstable sort is faster."""
    keys = voxel_keys(positions, size, levels)
    order = np.argsort(keys, kind="stable" if stable else None)
    return order, keys[order]


def runs(keys: Array, fewest: int = 1) -> Array:
    """(n, 2) spans: the first row and the end of each run of equal keys that is long enough."""
    edges = np.r_[0, np.flatnonzero(keys[1:] != keys[:-1]) + 1, len(keys)]
    return np.column_stack((edges[:-1], edges[1:]))[np.diff(edges) >= fewest]


def rows_of(spans: Array) -> tuple[Array, Array]:
    """Every row in the spans, and the span that it is in."""
    lengths = spans[:, 1] - spans[:, 0]
    which = np.repeat(np.arange(len(spans)), lengths)
    return np.arange(len(which)) + (spans[:, 1] - np.cumsum(lengths))[which], which


@kernel
def thin(rows: Array, size: float) -> Array:
    """(m, 5) from (n, 5): the weighted mean of each voxel and slice of time, with the sum of its weights.

    Every point of a survey passes through here, so voxels are found in a hash table, in one pass. On 200,000
    points that takes 80 ns a point, and ``by_voxel`` with NumPy's sums takes 150 ns.
    """
    slots = 16
    while slots < 2 * len(rows):
        slots *= 2
    table, keys = np.full(slots, -1, np.int32), np.empty((len(rows), 4), np.int64)
    sums, used, row = np.empty((len(rows), 5)), 0, -1
    for n in range(len(rows)):
        i, j = math.floor(rows[n, 0] / size), math.floor(rows[n, 1] / size)
        k, m = math.floor(rows[n, 2] / size), math.floor(rows[n, TIME] / SLICE_S)
        slot = (i * 73856093 ^ j * 19349663 ^ k * 83492791 ^ m * 50331653) & (slots - 1)
        while row < 0 or keys[row, 0] != i or keys[row, 1] != j or keys[row, 2] != k or keys[row, 3] != m:
            row = table[slot]
            if row < 0:
                row = table[slot] = used
                keys[row, 0], keys[row, 1], keys[row, 2], keys[row, 3] = i, j, k, m
                used += 1
                for column in range(5):
                    sums[row, column] = 0.0
            slot = (slot + 1) & (slots - 1)
        sums[row, WEIGHT] += rows[n, WEIGHT]
        for column in range(WEIGHT):
            sums[row, column] += rows[n, WEIGHT] * rows[n, column]
    for row in range(used):
        for column in range(WEIGHT):
            sums[row, column] /= sums[row, WEIGHT]
    return sums[:used].copy()
