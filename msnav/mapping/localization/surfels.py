"""The small flat pieces of a cloud, and the nearest of them to a point.

A level is an index into ``VOXELS_M``. Its surfels lie about one voxel apart.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from msnav.cloud.moments import diagonalise, neighbourhoods
from msnav.cloud.store import TILE_M, VOXELS_M
from msnav.geometry.algebra import dot, plus, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

# The columns of a surfel: its centre, its unit normal of either sign, and the RMS thickness in metres.
# Foliage, edges and fine detail have a normal of zero: they only show that something is there. So has a
# post, which faces whoever looks at it. A survey's profiler sees only one side of a mast, and that serves.
CENTRE, NORMAL, THICKNESS, IS_POST, COLUMNS = 0, 3, 6, 7, 8

RADIUS = 1.5  # voxels: the first neighbourhood. Where the cloud is too sparse for it, it is doubled
DOUBLINGS = 2
MIN_NEIGHBOURS = 4.0
MIN_WIDTH = 0.15  # RMS in the plane's narrower direction, over the radius. An even cover gives 0.35
MAX_THICKNESS = 0.5  # of that width
TALL = 0.75  # width over height, under which a neighbourhood may be part of a post
HIDDEN_WIDTH = 0.07  # of the radius: the RMS width that a post loses by being thinned to voxels
POST_RADIUS = 0.75  # of its thickness, which is twice its RMS width, as all its points err alike
MIN_ALIGNMENT = 0.85  # the cosine between the normals of a point and its surfel
COLUMN = 2.0  # voxels across a column of a tile's index


def fit_surfels(cores: Array, rows_at: Callable[[int], Array], level: int) -> Array:
    """(n, COLUMNS) for (n, 5) cores. ``rows_at`` gives the cloud around them at a level."""
    surfels, open_ = np.zeros((len(cores), COLUMNS)), np.arange(len(cores))
    surfels[:, :3] = cores[:, :3]
    for doubling in range(DOUBLINGS + 1):
        if len(open_):
            radius = RADIUS * VOXELS_M[level] * 2**doubling
            near = neighbourhoods(cores[open_], rows_at(level - 1 + doubling), radius)
            open_ = open_[_fit(near, radius, doubling, open_, surfels)]
    return surfels


@kernel
def _fit(near: Array, radius: float, doubling: int, rows: Array, surfels: Array) -> Array:
    """Move each core onto the plane or the axis of its neighbours. Says which need a wider neighbourhood."""
    widen, axes = np.zeros(len(rows), np.bool_), np.empty((3, 3))
    for n in range(len(rows)):
        variances, mean, surfel = near[n]["covariance"], near[n]["mean"], surfels[rows[n]]
        diagonalise(variances, axes)
        narrow = variances[1, 1] < (MIN_WIDTH * radius) ** 2
        tall = abs(axes[2, 2]) > MIN_ALIGNMENT and variances[1, 1] < TALL**2 * variances[2, 2]
        if doubling == 1 and narrow and tall and variances[2, 2] > (2.0 * MIN_WIDTH * radius) ** 2:
            surfel[0], surfel[1], surfel[IS_POST] = mean[0], mean[1], 1.0
            surfel[THICKNESS] = 2.0 * math.sqrt(variances[1, 1] + (HIDDEN_WIDTH * radius) ** 2)
        elif near[n]["count"] < MIN_NEIGHBOURS or narrow or (tall and doubling == 0):
            widen[n] = True
        elif variances[0, 0] < MAX_THICKNESS**2 * variances[1, 1]:
            normal, core = take(axes[0], 0), take(surfel, CENTRE)
            store(surfel, CENTRE, plus(core, normal, dot(normal, take(mean, 0)) - dot(normal, core)))
            store(surfel, NORMAL, normal)
            surfel[THICKNESS] = math.sqrt(max(variances[0, 0], 0.0))
    return widen


class SurfelTile(NamedTuple):
    surfels: Array  # (n, COLUMNS) float32, from the tile's corner, sorted by column and then by height
    starts: Array  # (across^2 + 1,) each column's first row
    across: int

    @staticmethod
    def of(surfels: Array, level: int) -> SurfelTile:
        surfels, across = surfels.astype(np.float32), round(TILE_M / (COLUMN * VOXELS_M[level]))
        columns = _columns(surfels, across)
        order = np.lexsort((surfels[:, 2], columns))
        return SurfelTile(surfels[order], np.searchsorted(columns[order], np.arange(across**2 + 1)), across)

    def spans(self, points: Array) -> Array:
        """(n, 2) the rows in the column of each point, which is given from the tile's corner."""
        columns = _columns(points, self.across)
        return np.column_stack((self.starts[columns], self.starts[columns + 1]))


def _columns(points: Array, across: int) -> Array:
    cells = np.clip((points[:, :2] * (across / TILE_M)).astype(np.int64), 0, across - 1)
    return cells[:, 0] * across + cells[:, 1]


@kernel
def find_nearest(
    tile: SurfelTile, west: float, south: float, points: Array, normals: Array, squares: Array, out: Array
) -> None:
    """Put in ``out`` each point's nearest surfel that faces its way, if that is nearer than ``squares``.

    A point whose normal is zero takes any surfel.
    """
    surfels, starts, across = tile
    scale = across / TILE_M
    for n in range(len(points)):
        x, y, z, best = points[n, 0] - west, points[n, 1] - south, points[n, 2], squares[n]
        reach, normal, found = math.sqrt(best), take(normals[n], 0), -1
        for i in range(max(math.floor((x - reach) * scale), 0), min(math.ceil((x + reach) * scale), across)):
            low, high = math.floor((y - reach) * scale), math.ceil((y + reach) * scale)
            for column in range(i * across + max(low, 0), i * across + min(high, across)):
                first = starts[column]
                end = above = starts[column + 1]
                while above - first > 4:  # bisect for the lowest row in reach
                    middle = (first + above) // 2
                    first, above = (middle + 1, above) if surfels[middle, 2] < z - reach else (first, middle)
                for k in range(first, end):
                    d = surfels[k, 0] - x, surfels[k, 1] - y, surfels[k, 2] - z
                    if d[2] > reach:
                        break
                    if dot(d, d) < best:
                        own = surfels[k, NORMAL], surfels[k, NORMAL + 1], surfels[k, NORMAL + 2]
                        alike = abs(dot(normal, own)) >= MIN_ALIGNMENT * dot(normal, normal)
                        if alike or (surfels[k, IS_POST] and abs(normal[2]) < 0.5):
                            best, found = dot(d, d), k
        if found >= 0:
            squares[n] = best
            for column in range(COLUMNS):
                out[n, column] = surfels[found, column]
            if out[n, IS_POST]:
                store(out[n], CENTRE, plus(take(out[n], CENTRE), normal, POST_RADIUS * out[n, THICKNESS]))
                store(out[n], NORMAL, normal)
            out[n, 0] += west
            out[n, 1] += south
