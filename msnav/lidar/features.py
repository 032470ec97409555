"""Edge and surface points from curvature, and from them the kind of each cluster.

The window of 15 points and the kinds follow the paper on the Extended SIMSS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.core.estimates import SegmentedScan
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.clusters import Clusters
from msnav.lidar.range_image import RangeImage

DROPPED, GROUND, STRUCTURAL, VERTICAL, UNCLASSIFIED = range(len(SegmentedScan.LABELS))
# The last three are edge points: a crease or an outline, an outline that something nearer casts, and a run
# so narrow and free-standing that it is all outline.
PLAIN, SURFACE, EDGE, SHADOW, POST = range(5)

HALF_WINDOW = 7  # curvature is taken over 15 points of a row
COLUMNS_PER_NEIGHBOUR = 120  # fewer in a coarse image, so that it spans about 6 degrees
SURFACE_CURVATURE = (0.04, 0.002)  # m, and m per metre of range: the window widens with range
EDGE_CURVATURE = (0.07, 0.005)
MAX_POST_WIDTH = 0.5  # m
MIN_SURFACE_SHARE = 0.5  # of a structural cluster's points
MAX_POLE_RADIUS = 0.25  # m, root mean square about its axis
MIN_POLE_SLENDERNESS = 2.0  # spread along the axis over spread across it
MIN_POLE_UPRIGHTNESS = 0.94  # the cosine of 20 degrees
MAX_POLE_SHADOW_SHARE = 0.3  # of its outline; a strip of wall seen at a grazing angle has 0.5
# Root mean square spreads in metres, along a cluster and across it.
LORRY_SPREAD = (6.0, 1.8)  # what is larger is taken to be fixed; less in a small scene
PERSON_SPREAD = (0.65, 0.35)  # but never less than this
WALKER_SPREAD = (0.65, 0.2)  # fixed too is what is both longer and thinner: a post or a rail
MIN_BACKDROP_SHARE = 0.9  # of its outline, with nothing farther beside it
NEARER = 0.98  # of a neighbour's range, from which a pixel stands in front of it
LENGTH, HIDDEN = range(2)  # columns of the sums over an outline


def mark_points(
    image: RangeImage, points: Array, lidar_axes: Array, clusters: Clusters, scale: float = 1.0
) -> Array:
    """PLAIN, SURFACE or a kind of edge for each pixel of a cluster, as uint8.

    ``points`` are the pixels, deskewed, in a frame in which ``lidar_axes`` (2, 3) are the LiDAR's x and y.
    """
    marks, sums = np.zeros(len(image), np.uint8), np.empty((len(image) + 1, 2))
    flat = np.empty((len(image), 2), np.float32)
    _flatten(points.reshape(-1), np.ascontiguousarray(lidar_axes), flat.reshape(-1))
    half = min(max(round(image.columns / COLUMNS_PER_NEIGHBOUR), 2), HALF_WINDOW)
    _mark(
        flat,
        image.ranges,
        image.left,
        clusters.numbers,
        clusters.joined_left,
        half,
        scale * MAX_POST_WIDTH,
        sums,
        marks,
    )
    return marks


@dataclass(frozen=True, slots=True, eq=False)
class Shapes:
    """One entry for each cluster."""

    kinds: Array  # uint8: DROPPED, STRUCTURAL, VERTICAL or UNCLASSIFIED
    axes: Array  # (clusters, 3) the longest axis
    movable: Array  # bool: by its size it could be a vehicle or a person


def classify(points: Array, clusters: Clusters, marks: Array, up: Array, room: float) -> Shapes:
    """``room`` is the factor on the size of the largest thing that could move."""
    sums, tallies = np.zeros((len(clusters.dropped), 9)), np.zeros((len(clusters.dropped), 5))
    _sum_clusters(points, clusters.numbers, marks, sums, tallies)
    shapes = Shapes(np.empty(len(sums), np.uint8), np.empty((len(sums), 3)), np.empty(len(sums), np.bool_))
    _classify(sums, tallies, up, room, shapes.kinds, shapes.axes, shapes.movable)
    shapes.kinds[clusters.dropped] = DROPPED
    return shapes


def find_backdrops(image: RangeImage, clusters: Clusters) -> Array:
    """Whether each cluster stands in front of nothing, as a corridor's end wall does."""
    outlines = np.zeros((len(clusters.dropped) + 1, 2))
    for links in (image.left, image.below):
        _trace_outlines(links, image.ranges, clusters.numbers, outlines)
    return outlines[:-1, HIDDEN] > MIN_BACKDROP_SHARE * outlines[:-1, LENGTH]


@kernel
def _flatten(points: Array, axes: Array, flat: Array) -> None:
    """Project onto the plane of the sweep. A matrix product of this size would wake BLAS's threads."""
    a, b, c, d, e, f = axes[0, 0], axes[0, 1], axes[0, 2], axes[1, 0], axes[1, 1], axes[1, 2]
    for i in range(len(flat) // 2):
        x, y, z = points[3 * i], points[3 * i + 1], points[3 * i + 2]
        flat[2 * i], flat[2 * i + 1] = a * x + b * y + c * z, d * x + e * y + f * z


@kernel
def _mark(
    points: Array,
    ranges: Array,
    left: Array,
    numbers: Array,
    joined: Array,
    half: int,
    post_width: float,
    sums: Array,
    marks: Array,
) -> None:
    """Mark each run of joined pixels: its inside by curvature, its ends by what lies beside them."""
    size, first = len(ranges), 0
    for last in range(size):
        if last + 1 < size and joined[last + 1]:
            continue
        if numbers[last] >= 0:
            before, after = left[first], last + 1 if last + 1 < size and left[last + 1] == last else -1
            cut_first = before >= 0 and ranges[before] < ranges[first]
            cut_last = after >= 0 and ranges[after] < ranges[last]
            half_width = 0.0  # by the middle, as the ends of a full ring meet
            for axis in range(2):
                half_width += (points[(first + last + 1) // 2, axis] - points[first, axis]) ** 2
            if half_width < (0.5 * post_width) ** 2 and not (cut_first or cut_last):
                for i in range(first, last + 1):
                    marks[i] = POST
            else:
                if last - first > 1:
                    _mark_by_curvature(points, ranges, first, last, half, sums, marks)
                marks[first] = SHADOW if cut_first else EDGE
                marks[last] = SHADOW if cut_last or (cut_first and first == last) else EDGE
        first = last + 1


@kernel
def _mark_by_curvature(
    points: Array, ranges: Array, first: int, last: int, reach: int, sums: Array, marks: Array
) -> None:
    """Curvature is a point's distance from the line through the means of its neighbours to either side.

    It comes from running sums, and does not mind uneven spacing.
    """
    x = y = sums[first, 0] = sums[first, 1] = 0.0
    for k in range(np.uint32(first), np.uint32(last + 1)):
        x, y = x + points[k, 0], y + points[k, 1]
        sums[np.uint32(k + 1), 0], sums[np.uint32(k + 1), 1] = x, y
    for pixel in range(first + 1, last):
        half = min(reach, pixel - first, last - pixel)
        start, i, after, end = (
            np.uint32(pixel - half),
            np.uint32(pixel),
            np.uint32(pixel + 1),
            np.uint32(pixel + half + 1),
        )
        ax, ay = sums[i, 0] - sums[start, 0], sums[i, 1] - sums[start, 1]
        bx, by = sums[end, 0] - sums[after, 0] - ax, sums[end, 1] - sums[after, 1] - ay
        area = bx * (half * points[i, 1] - ay) - by * (half * points[i, 0] - ax)
        squared = area * area / ((bx * bx + by * by) * half * half)
        smooth = squared < (SURFACE_CURVATURE[0] + SURFACE_CURVATURE[1] * ranges[i]) ** 2
        marks[i] = SURFACE * smooth + EDGE * (
            squared > (EDGE_CURVATURE[0] + EDGE_CURVATURE[1] * ranges[i]) ** 2
        )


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
def _trace_outlines(links: Array, ranges: Array, numbers: Array, outlines: Array) -> None:
    """Add up each cluster's outline across one kind of link, and the part with nothing farther beside it."""
    for i in range(len(links)):
        j = np.uint32(max(links[i], 0))
        if links[i] < 0 or numbers[j] != numbers[i]:
            outlines[numbers[i], LENGTH] += 2.0  # each run has another end
            if links[i] >= 0:
                outlines[numbers[i], HIDDEN] += NEARER * ranges[j] < ranges[i]
                outlines[numbers[j], HIDDEN] += NEARER * ranges[i] < ranges[j]


@kernel
def _classify(
    sums: Array, tallies: Array, up: Array, room: float, kinds: Array, axes: Array, movable: Array
) -> None:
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
        movable[k] = (
            not thin
            and along < max(room * LORRY_SPREAD[0], PERSON_SPREAD[0]) ** 2
            and across < max(room * LORRY_SPREAD[1], PERSON_SPREAD[1]) ** 2
        )
