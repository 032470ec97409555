"""The mean, covariance and principal axes of groups of points: of spans of rows, or of neighbourhoods.

The least-squares plane of a group passes through its mean, and its normal is the axis of least variance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from msnav.geometry.algebra import dot, plus, store, take, times
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

# Of the points near one place: the weighted mean of x, y, z and time, the covariance in m^2 of x, y and z,
# the sum of the weights, and about how many rows took part.
NEIGHBOURHOOD = np.dtype([("mean", "f8", 4), ("covariance", "f8", (3, 3)), ("weight", "f8"), ("count", "f8")])


class Fits(NamedTuple):
    counts: Array  # (n,) points that were used
    means: Array  # (n, 4) x, y, z and time
    covariances: Array  # (n, 4, 4)
    spreads: Array  # (n, 3) RMS along the axes in metres, the smallest first
    axes: Array  # (n, 3, 3) rows, the normal first


def principal_axes(covariances: Array) -> tuple[Array, Array]:
    """The spreads and axes, as in ``Fits``, of (n, 3, 3) covariances."""
    variances, vectors = np.linalg.eigh(covariances)
    return np.sqrt(np.maximum(variances, 0.0)), vectors.transpose(0, 2, 1)


def fit_planes(points: Array, spans: Array, near: Fits | None = None, within: Array | float = np.inf) -> Fits:
    """A plane for each span of rows of x, y, z and time.

    Given ``near``, only the points ``within`` so many metres of its planes count, which trims the fit.
    """
    fits = np.zeros(len(spans)), np.zeros((len(spans), 4)), np.zeros((len(spans), 4, 4))
    normals, centres = np.zeros((2, len(spans), 3)) if near is None else (near.axes[:, 0], near.means[:, :3])
    gates = np.column_stack((normals, np.sum(normals * centres, axis=1), np.full(len(spans), within)))
    _span_moments(np.ascontiguousarray(points), np.ascontiguousarray(spans), gates, *fits)
    return Fits(*fits, *principal_axes(fits[2][:, :3, :3]))


@kernel
def _span_moments(points: Array, spans: Array, gates: Array, counts: Array, means: Array, out: Array) -> None:
    """A row of ``gates`` is n, d and a width: a point p counts if |n . p - d| is within that width."""
    for span in range(len(spans)):
        first, mean, product = spans[span, 0], means[span], out[span]
        normal, distance, width = take(gates[span], 0), gates[span, 3], gates[span, 4]
        for i in range(first, spans[span, 1]):
            if abs(dot(normal, (points[i, 0], points[i, 1], points[i, 2])) - distance) <= width:
                counts[span] += 1.0
                for j in range(4):
                    offset = points[i, j] - points[first, j]  # from a point of the span, to keep the digits
                    mean[j] += offset
                    for k in range(j + 1):
                        product[j, k] += offset * (points[i, k] - points[first, k])
        count = max(counts[span], 1.0)
        for j in range(3, -1, -1):
            for k in range(j + 1):
                product[j, k] = product[k, j] = (product[j, k] - mean[j] * mean[k] / count) / count
            mean[j] = mean[j] / count + points[first, j]


def neighbourhoods(cores: Array, rows: Array, radius: float, window_s: float = math.inf) -> Array:
    """(n,) ``NEIGHBOURHOOD`` of each core, among the rows that are within a window of its time.

    Both are rows of x, y, z, time and weight. A row at a distance r counts by its weight times
    (1 - r^2 / radius^2)^2. Over an evenly covered plane, the variance each way is then radius^2 / 8.
    The rows are those of one tile, so a dense grid of columns finds them, with no search among keys. It is
    filled by a counting sort: with NumPy's sorts, the finest level takes half as long again.
    """
    out = np.zeros(len(cores), NEIGHBOURHOOD)
    if len(rows) and len(cores):
        low = rows[:, 0].min(), rows[:, 1].min()
        along, across = (int((rows[:, axis].max() - low[axis]) / radius) + 1 for axis in (0, 1))
        grid, starts = (*low, along, across, radius), np.zeros(along * across + 2, np.int64)
        _sum_near(cores, _by_column(rows, np.argsort(rows[:, 2]), grid, starts), grid, starts, window_s, out)
    return out


@kernel
def _by_column(rows: Array, upward: Array, grid: tuple, starts: Array) -> Array:
    """A counting sort by column, which keeps the order ``upward`` within each. Fills ``starts``."""
    west, south, _, across, size = grid
    columns, ordered = np.empty(len(rows), np.int64), np.empty_like(rows)
    for n in range(len(rows)):
        columns[n] = int((rows[n, 0] - west) / size) * across + int((rows[n, 1] - south) / size)
        starts[columns[n] + 2] += 1
    for column in range(2, len(starts)):
        starts[column] += starts[column - 1]
    for n in upward:
        for j in range(5):
            ordered[starts[columns[n] + 1], j] = rows[n, j]
        starts[columns[n] + 1] += 1
    return ordered


@kernel
def _sum_near(cores: Array, rows: Array, grid: tuple, starts: Array, window: float, out: Array) -> None:
    """``rows`` are sorted by column and then by height, and ``starts`` has each column's first row."""
    west, south, along, across, radius = grid
    for n in range(len(cores)):
        cx, cy, cz, ct = cores[n, 0], cores[n, 1], cores[n, 2], cores[n, 3]
        ci, cj = math.floor((cx - west) / radius), math.floor((cy - south) / radius)
        total = st = count = 0.0
        first_moment = by_x = by_y = by_z = (0.0, 0.0, 0.0)
        for i in range(max(ci - 1, 0), min(ci + 2, along)):
            for j in range(max(cj - 1, 0), min(cj + 2, across)):
                first, end = starts[i * across + j], starts[i * across + j + 1]
                above = end
                while first < above:  # bisect for the lowest row in reach
                    middle = (first + above) // 2
                    first, above = (middle + 1, above) if rows[middle, 2] < cz - radius else (first, middle)
                for k in range(first, end):
                    x, y, z = d = rows[k, 0] - cx, rows[k, 1] - cy, rows[k, 2] - cz
                    if z > radius:
                        break
                    inside, t = 1.0 - dot(d, d) / (radius * radius), rows[k, 3] - ct
                    if inside > 0.0 and abs(t) <= window:
                        w = inside * inside * rows[k, 4]
                        total, count, st = total + w, count + 2.0 * inside, st + w * t
                        first_moment, by_x = plus(first_moment, d, w), plus(by_x, d, w * x)
                        by_y, by_z = plus(by_y, d, w * y), plus(by_z, d, w * z)
        if total > 0.0:
            near, covariance, mean = out[n], out[n]["covariance"], times(first_moment, 1.0 / total)
            store(near["mean"], 0, plus((cx, cy, cz), mean, 1.0))
            near["mean"][3], near["weight"], near["count"] = ct + st / total, total, count
            for i, product in enumerate((by_x, by_y, by_z)):
                for j in range(i, 3):
                    covariance[i, j] = covariance[j, i] = product[j] / total - mean[i] * mean[j]


@kernel
def diagonalise(a: Array, axes: Array) -> None:
    """Jacobi's method, in place on a symmetric 3x3 matrix. ``axes`` gets rows, the thinnest first.

    This is ``principal_axes`` for use inside a kernel. It takes 0.2 us, where LAPACK takes 1.3 us.
    Where the normal alone is wanted, and is roughly known, ``planes.plane_normal`` is cheaper still.
    """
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
