"""Edge and surface points from curvature, and from them the kind of each cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.estimates import SegmentedScan
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.clusters import Clusters
from msnav.lidar.range_image import RangeImage

DROPPED, GROUND, STRUCTURAL, VERTICAL, UNCLASSIFIED = range(len(SegmentedScan.LABELS))
# The last three are edge points: a crease or an outline, an outline that something nearer casts, and a run
# so narrow and free-standing that it is all outline.
PLAIN, SURFACE, EDGE, SHADOW, POST = range(5)

HALF_WINDOW = 7  # curvature is taken over 15 points of a row
SURFACE_CURVATURE = (0.04, 0.003)  # m, and m per metre of range: the window widens with range
EDGE_CURVATURE = (0.08, 0.008)
MAX_POST_WIDTH = 0.5  # m
MIN_SURFACE_SHARE = 0.5  # of a structural cluster's points
MAX_POLE_RADIUS = 0.25  # m, root mean square about its axis
MIN_POLE_SLENDERNESS = 2.0  # spread along the axis over spread across it
MIN_POLE_UPRIGHTNESS = 0.94  # the cosine of 20 degrees
MAX_POLE_SHADOW_SHARE = 0.3  # of its outline; a strip of wall seen at a grazing angle has 0.5
# Root mean square spreads in metres, along a cluster and across it.
LORRY_SPREAD = (6.0, 1.8)  # what is larger does not move
WALKER_SPREAD = (0.65, 0.2)  # nor does what is both longer and thinner: a post or a rail


def mark_points(image: RangeImage, clusters: Clusters) -> Array:
    """PLAIN, SURFACE or a kind of edge for each pixel of a cluster, as uint8."""
    marks = np.zeros(len(image), np.uint8)
    _mark(
        image.points,
        image.ranges,
        image.left,
        clusters.numbers,
        clusters.joined_left,
        np.empty(len(image) + 1),
        marks,
    )
    return marks


@dataclass(frozen=True, slots=True, eq=False)
class Shapes:
    """One entry for each cluster."""

    kinds: Array  # uint8: DROPPED, STRUCTURAL, VERTICAL or UNCLASSIFIED
    axes: Array  # (clusters, 3) the longest axis
    movable: Array  # bool: by its size it could be a vehicle or a person


def classify(points: Array, clusters: Clusters, marks: Array, up: Array) -> Shapes:
    sums, tallies = np.zeros((len(clusters.dropped), 9)), np.zeros((len(clusters.dropped), 5))
    _sum_clusters(points, clusters.numbers, marks, sums, tallies)
    shapes = Shapes(np.empty(len(sums), np.uint8), np.empty((len(sums), 3)), np.empty(len(sums), np.bool_))
    _classify(sums, tallies, up, shapes.kinds, shapes.axes, shapes.movable)
    shapes.kinds[clusters.dropped] = DROPPED
    return shapes


@kernel
def _mark(
    points: Array, ranges: Array, left: Array, numbers: Array, joined: Array, sums: Array, marks: Array
) -> None:
    """Curvature is how far a point lies from the line through its neighbours, along its ray.

    On a plane the inverse range is locally linear in azimuth, so that line is a running mean.
    """
    size, first = len(ranges), 0
    for last in range(size):
        if last + 1 < size and joined[last + 1]:
            continue
        if numbers[last] >= 0:
            sums[first] = 0.0
            for i in range(first, last + 1):
                sums[i + 1] = sums[i] + 1.0 / ranges[i]
            for i in range(first + 1, last):
                half, r = min(HALF_WINDOW, i - first, last - i), ranges[i]
                curvature = abs((sums[i + half + 1] - sums[i - half]) * r - (2 * half + 1)) * r / (2 * half)
                smooth = curvature < SURFACE_CURVATURE[0] + SURFACE_CURVATURE[1] * r
                marks[i] = SURFACE * smooth + EDGE * (curvature > EDGE_CURVATURE[0] + EDGE_CURVATURE[1] * r)
            marks[first] = marks[last] = EDGE
            if left[first] >= 0 and ranges[left[first]] < ranges[first]:
                marks[first] = SHADOW
            if last + 1 < size and left[last + 1] == last and ranges[last + 1] < ranges[last]:
                marks[last] = SHADOW
            width = 0.0
            for axis in range(3):
                width += (points[last, axis] - points[first, axis]) ** 2
            if width < MAX_POST_WIDTH**2 and marks[first] == EDGE and marks[last] == EDGE:
                for i in range(first, last + 1):
                    marks[i] = POST
        first = last + 1


@kernel
def _sum_clusters(points: Array, numbers: Array, marks: Array, sums: Array, tallies: Array) -> None:
    for i in range(len(numbers)):
        if numbers[i] >= 0:
            k = np.uint32(numbers[i])
            x, y, z = np.float64(points[i, 0]), np.float64(points[i, 1]), np.float64(points[i, 2])
            terms = (x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)
            for term in range(9):
                sums[k, term] += terms[term]
            tallies[k, marks[i]] += 1.0


@kernel
def _classify(sums: Array, tallies: Array, up: Array, kinds: Array, axes: Array, movable: Array) -> None:
    for k in range(len(kinds)):
        outline = tallies[k, EDGE] + tallies[k, SHADOW] + tallies[k, POST]
        n = tallies[k, PLAIN] + tallies[k, SURFACE] + outline
        x, y, z = sums[k, 0] / n, sums[k, 1] / n, sums[k, 2] / n
        xx, xy, xz = sums[k, 3] / n - x * x, sums[k, 4] / n - x * y, sums[k, 5] / n - x * z
        yy, yz, zz = sums[k, 6] / n - y * y, sums[k, 7] / n - y * z, sums[k, 8] / n - z * z
        a, b, c, along = up[0], up[1], up[2], 0.0
        for _ in range(6):  # power iteration for the longest axis
            a, b, c = xx * a + xy * b + xz * c, xy * a + yy * b + yz * c, xz * a + yz * b + zz * c
            along = np.sqrt(a * a + b * b + c * c) + 1e-30
            a, b, c = a / along, b / along, c / along
        across = xx + yy + zz - along
        axes[k, 0], axes[k, 1], axes[k, 2] = a, b, c
        slender = across < MAX_POLE_RADIUS**2 and along > MIN_POLE_SLENDERNESS**2 * across
        upright = a * up[0] + b * up[1] + c * up[2] > MIN_POLE_UPRIGHTNESS
        if slender and upright and tallies[k, SHADOW] <= MAX_POLE_SHADOW_SHARE * outline:
            kinds[k] = VERTICAL
        else:
            kinds[k] = STRUCTURAL if tallies[k, SURFACE] >= MIN_SURFACE_SHARE * n else UNCLASSIFIED
        thin = along > WALKER_SPREAD[0] ** 2 and (across < WALKER_SPREAD[1] ** 2 or (slender and upright))
        movable[k] = not thin and along < LORRY_SPREAD[0] ** 2 and across < LORRY_SPREAD[1] ** 2
