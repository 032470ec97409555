"""Clustering on the range image by the angle test of Bogoslavskyi and Stachniss (2016)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.range_image import RangeImage
from msnav.lidar.scalar import f32

HORIZONTAL_BETA = math.radians(7.0)  # low, to keep walls that run along the road in one piece
VERTICAL_BETA = math.radians(17.0)  # higher, as beams lie farther apart than firings
TOUCHING = 0.06  # m; between points this close, the angle shows only the noise of their ranges
MIN_POINTS = 30  # of the scan; a smaller cluster is dropped, as in the paper on the Extended SIMSS
MIN_POST_JOINS = 2  # a small cluster that climbs this many rows is kept aside: it may be a distant post


@dataclass(frozen=True, slots=True, eq=False)
class Clusters:
    numbers: Array  # (m,) int32 for each pixel; -1 for ground and for specks
    dropped: Array  # bool for each cluster: under MIN_POINTS
    joined_left: Array  # (m,) bool: on one surface with the previous pixel. Ground joins ground
    joined_below: Array  # (m,) int32: the pixel below if it is on the same surface, or -1


def cluster(image: RangeImage, ground: Array) -> Clusters:
    """Join neighbours that are not ground, and mark the clusters that are too small."""
    parents, numbers, joined_below = np.empty((3, len(image)), np.int32)
    joined_left, dropped = np.empty((2, len(image)), np.bool_)
    _join(image.points, image.left, image.below, ground, parents, joined_left, joined_below)
    count = _number(
        parents, image.counts, joined_below, ground, np.zeros((len(image), 2), np.int32), numbers, dropped
    )
    return Clusters(numbers, dropped[:count], joined_left, joined_below)


@kernel
def _passes(points: Array, i: np.uint32, j: np.uint32, tangent: np.float32) -> bool:
    """Whether beta = atan2(d2 sin a, d1 - d2 cos a) passes the angle with this tangent.

    Both arguments are multiplied by d1, which makes them |p x q| and d1^2 - p.q: no trigonometry is needed.
    """
    x, y, z = points[i, 0], points[i, 1], points[i, 2]
    u, v, w = points[j, 0], points[j, 1], points[j, 2]
    a, b, c = y * w - z * v, z * u - x * w, x * v - y * u
    along = (max(x * x + y * y + z * z, u * u + v * v + w * w) - (x * u + y * v + z * w)) * tangent
    return (a * a + b * b + c * c > along * along) | (
        (x - u) ** 2 + (y - v) ** 2 + (z - w) ** 2 < f32(TOUCHING**2)
    )


@kernel
def _unite(parents: Array, i: np.uint32, j: np.uint32) -> None:
    """Union-find in which a parent never comes after its child."""
    while parents[i] != i:
        parents[i] = parents[np.uint32(parents[i])]
        i = np.uint32(parents[i])
    while parents[j] != j:
        parents[j] = parents[np.uint32(parents[j])]
        j = np.uint32(parents[j])
    parents[max(i, j)] = min(i, j)


@kernel
def _join(
    points: Array, left: Array, below: Array, ground: Array, parents: Array, to_left: Array, to_below: Array
) -> None:
    horizontal, vertical = f32(math.tan(HORIZONTAL_BETA)), f32(math.tan(VERTICAL_BETA))
    for pixel in range(len(left)):
        parents[pixel] = pixel
    for pixel in range(len(left)):
        i, beside, under = np.uint32(pixel), np.uint32(left[pixel]), np.uint32(below[pixel])
        sideways = left[i] >= 0 and ground[beside] == ground[i]
        downward = below[i] >= 0 and ground[under] == ground[i]
        if not ground[i]:
            sideways = sideways and _passes(points, i, beside, horizontal)
            downward = downward and _passes(points, i, under, vertical)
            if sideways and beside < i and parents[i] == i:
                parents[i] = parents[beside]
            elif sideways:
                _unite(parents, i, beside)
            if downward and parents[i] != parents[under]:
                _unite(parents, i, under)
        to_left[i] = sideways and beside < i
        to_below[i] = below[i] if downward else -1


@kernel
def _number(
    parents: Array, counts: Array, below: Array, ground: Array, sizes: Array, numbers: Array, dropped: Array
) -> int:
    for i in range(len(parents)):
        if not ground[i]:
            parents[i] = root = np.uint32(parents[np.uint32(parents[i])])
            sizes[root, 0] += counts[i]
            sizes[root, 1] += below[i] >= 0
    count = 0
    for i in range(len(parents)):
        if ground[i]:
            numbers[i] = -1
        elif parents[i] != i:
            numbers[i] = numbers[np.uint32(parents[i])]
        else:
            kept = (sizes[i, 0] >= MIN_POINTS) | (sizes[i, 1] >= MIN_POST_JOINS)
            numbers[i], dropped[count] = count if kept else -1, sizes[i, 0] < MIN_POINTS
            count += kept
    return count
