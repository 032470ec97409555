"""Clouds as rows of x, y, z, time and weight: thinned to voxel centroids, and summed over neighbourhoods."""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

SLICE_S = 0.1  # points further apart in time never share a centroid, as their corrections may differ
# The columns of what `moments` gives: of the neighbours' weighted mean, and their covariance about it.
MEAN, TIME, VOXELS, WEIGHT = slice(0, 3), 3, 4, 11
COVARIANCE = slice(5, 11)  # xx, xy, xz, yy, yz, zz


@kernel
def thin(rows: Array, size: float) -> Array:
    """The weighted mean of each voxel's rows, with the sum of their weights."""
    slots = 16
    while slots < 2 * len(rows):
        slots *= 2
    table, keys = np.full(slots, -1, np.int32), np.empty((len(rows), 4), np.int64)
    sums, used, row = np.empty((len(rows), 5)), 0, -1
    for n in range(len(rows)):
        i, j = math.floor(rows[n, 0] / size), math.floor(rows[n, 1] / size)
        k, m = math.floor(rows[n, 2] / size), math.floor(rows[n, 3] / SLICE_S)
        slot = (i * 73856093 ^ j * 19349663 ^ k * 83492791 ^ m * 50331653) & (slots - 1)
        while row < 0 or keys[row, 0] != i or keys[row, 1] != j or keys[row, 2] != k or keys[row, 3] != m:
            row = table[slot]
            if row < 0:
                row = table[slot] = used
                used += 1
                keys[row, 0], keys[row, 1], keys[row, 2], keys[row, 3] = i, j, k, m
                for column in range(5):
                    sums[row, column] = 0.0
            slot = (slot + 1) & (slots - 1)
        sums[row, 4] += rows[n, 4]
        for column in range(4):
            sums[row, column] += rows[n, 4] * rows[n, column]
    for row in range(used):
        for column in range(4):
            sums[row, column] /= sums[row, 4]
    return sums[:used].copy()


@kernel
def _into_columns(rows: Array, upward: Array, low: Array, size: float, across: int, starts: Array) -> Array:
    """Rows by the square column that they stand in, from the bottom up. Fills ``starts``."""
    columns = np.empty(len(rows), np.int64)
    for n in range(len(rows)):
        columns[n] = int((rows[n, 0] - low[0]) / size) * across + int((rows[n, 1] - low[1]) / size)
        starts[columns[n] + 2] += 1
    for column in range(2, len(starts)):
        starts[column] += starts[column - 1]
    ordered = np.empty_like(rows)
    for n in upward:
        for j in range(5):
            ordered[starts[columns[n] + 1], j] = rows[n, j]
        starts[columns[n] + 1] += 1
    return ordered


@kernel
def _moments(
    cores: Array,
    rows: Array,
    low: Array,
    radius: float,
    across: int,
    starts: Array,
    window: float,
    out: Array,
) -> None:
    along = (len(starts) - 2) // across
    for n in range(len(cores)):
        cx, cy, cz, ct = cores[n, 0], cores[n, 1], cores[n, 2], cores[n, 3]
        ci, cj = math.floor((cx - low[0]) / radius), math.floor((cy - low[1]) / radius)
        total = sx = sy = sz = st = xx = xy = xz = yy = yz = zz = voxels = 0.0
        for i in range(max(ci - 1, 0), min(ci + 2, along)):
            for j in range(max(cj - 1, 0), min(cj + 2, across)):
                first, end = starts[i * across + j], starts[i * across + j + 1]
                above = end
                while first < above:
                    middle = (first + above) // 2
                    first, above = (middle + 1, above) if rows[middle, 2] < cz - radius else (first, middle)
                for k in range(first, end):
                    x, y, z, t = rows[k, 0] - cx, rows[k, 1] - cy, rows[k, 2] - cz, rows[k, 3] - ct
                    if z > radius:
                        break
                    inside = 1.0 - (x * x + y * y + z * z) / (radius * radius)
                    if inside > 0.0 and abs(t) <= window:
                        w = inside * inside * rows[k, 4]
                        total, voxels, st = total + w, voxels + inside, st + w * t
                        sx, sy, sz = sx + w * x, sy + w * y, sz + w * z
                        xx, xy, xz = xx + w * x * x, xy + w * x * y, xz + w * x * z
                        yy, yz, zz = yy + w * y * y, yz + w * y * z, zz + w * z * z
        if total > 0.0:
            x, y, z = sx / total, sy / total, sz / total
            out[n, 0], out[n, 1], out[n, 2], out[n, 3] = cx + x, cy + y, cz + z, ct + st / total
            out[n, 4], out[n, 5], out[n, 6] = 2.0 * voxels, xx / total - x * x, xy / total - x * y
            out[n, 7], out[n, 8] = xz / total - x * z, yy / total - y * y
            out[n, 9], out[n, 10], out[n, 11] = yz / total - y * z, zz / total - z * z, total


def moments(cores: Array, rows: Array, radius: float, window_s: float = math.inf) -> Array:
    """The neighbourhood of each core, among the rows of one tile that are within a window of its time.

    Weights fall smoothly to zero at the radius, as (1 - r^2 / radius^2)^2. Over a plane that is evenly
    covered, the variance in each direction is then radius^2 / 8.
    """
    out = np.zeros((len(cores), 12))
    if len(rows) and len(cores):
        low = np.array([rows[:, 0].min(), rows[:, 1].min()])
        along, across = (int((rows[:, axis].max() - low[axis]) / radius) + 1 for axis in (0, 1))
        starts = np.zeros(along * across + 2, np.int64)
        ordered = _into_columns(rows, np.argsort(rows[:, 2]), low, radius, across, starts)
        _moments(cores, ordered, low, radius, across, starts, window_s, out)
    return out


@kernel
def diagonalise(a: Array, axes: Array) -> None:
    """Jacobi's method, in place on a symmetric 3x3 matrix. ``axes`` gets rows, the thinnest first."""
    for i in range(9):
        axes[i // 3, i % 3] = 1.0 if i % 4 == 0 else 0.0
    for step in range(18):
        p, q, r = step % 3, (step + 1) % 3, (step + 2) % 3
        if abs(a[p, q]) > 1e-7 * (abs(a[p, p]) + abs(a[q, q])):
            ratio = (a[q, q] - a[p, p]) / (2.0 * a[p, q])
            tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1.0))
            c = 1.0 / math.sqrt(tangent * tangent + 1.0)
            s = tangent * c
            a[p, p], a[q, q] = a[p, p] - tangent * a[p, q], a[q, q] + tangent * a[p, q]
            a[r, p], a[r, q] = c * a[r, p] - s * a[r, q], s * a[r, p] + c * a[r, q]
            a[p, r], a[q, r], a[p, q], a[q, p] = a[r, p], a[r, q], 0.0, 0.0
            for j in range(3):
                axes[p, j], axes[q, j] = c * axes[p, j] - s * axes[q, j], s * axes[p, j] + c * axes[q, j]
    for p in (0, 1, 0):
        if a[p, p] > a[p + 1, p + 1]:
            a[p, p], a[p + 1, p + 1] = a[p + 1, p + 1], a[p, p]
            for j in range(3):
                axes[p, j], axes[p + 1, j] = axes[p + 1, j], axes[p, j]
