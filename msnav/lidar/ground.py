"""Ground segmentation by piecewise line fits of height against range in each azimuth segment.

The method is that of Himmelsbach, von Hundelshausen and Wuensche (2010). The lines start from the dominant
plane through the bins' lowest points, so the sensor's height and tilt need not be known.
"""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.algebra import Vec, cross
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.scalar import f32, fast_atan2

SEGMENTS = 120
BINS = 80
BINS_PER_ROOT_METRE = 8.0  # bins widen with range: 0.5 m at 4 m, 1.5 m at 36 m
PLANE_BINS = 40  # the dominant plane is sought within 25 m
PLANE_TRIALS = 96
PLANE_TOLERANCE = 0.15  # m
MAX_PLANE_SLOPE = 0.6  # the road's grade, plus the error of "up" while the vehicle accelerates
MAX_SLOPE = 0.15  # of a line against the dominant plane
MAX_STEP = 0.2  # m between lines: a kerb
MAX_GAP = 3.0  # m of hidden ground over which the height may change at MAX_SLOPE
LINE_TOLERANCE = 0.06  # m; a lowest point farther from the line ends it
THICKNESS = 0.15  # m above the line that still counts as ground
EMPTY = 1e9


def segment_ground(points: Array, origin: Array, up: Array) -> Array:
    """Mark the ground among (n, 3) finite float32 points, given the sensor's place and a rough ``up``."""
    bins = np.empty(len(points), np.int32)
    ranges, heights = np.empty((2, len(points)), f32)
    for _ in range(2):
        axes = level_axes(up)
        _to_bins(
            points.reshape(-1), np.column_stack((axes, -axes @ origin)).astype(f32), bins, ranges, heights
        )
        lowest = np.full((SEGMENTS * BINS, 2), EMPTY, f32)
        _find_lowest(bins, ranges, heights, lowest)
        plane = _dominant_plane(lowest, np.empty((SEGMENTS * PLANE_BINS, 3)))
        if math.hypot(plane[0], plane[1]) < MAX_SLOPE:
            break
        up = (
            np.array((-plane[0], -plane[1], 1.0)) @ axes / math.hypot(plane[0], plane[1], 1.0)
        )  # level on the plane
    ground = np.zeros(len(points), np.bool_)
    if plane[2] < 0.0:
        lines = np.empty((SEGMENTS * BINS, 2), f32)
        _fit_lines(lowest, plane, lines)
        _label(bins, ranges, heights, lines, ground)
    return ground


def level_axes(up: Array) -> Array:
    """Rows: two horizontal axes, and the unit vector ``up``."""
    x, y, z = up.tolist()
    first = np.array((z, 0.0, -x) if abs(y) < 0.8 else (y, -x, 0.0))
    first /= math.sqrt(first @ first)
    return np.array((first, cross(up, first), up))


@kernel
def _to_bins(flat: Array, level: Array, bins: Array, ranges: Array, heights: Array) -> None:
    a, b, c, d = level[0, 0], level[0, 1], level[0, 2], level[0, 3]
    e, f, g, h = level[1, 0], level[1, 1], level[1, 2], level[1, 3]
    p, q, r, s = level[2, 0], level[2, 1], level[2, 2], level[2, 3]
    for i in range(len(bins)):
        x, y, z = flat[3 * i], flat[3 * i + 1], flat[3 * i + 2]
        u, v = a * x + b * y + c * z + d, e * x + f * y + g * z + h
        ranges[i] = distance = np.sqrt(u * u + v * v)
        heights[i] = p * x + q * y + r * z + s
        segment = (fast_atan2(v, u) * f32(0.49999 / math.pi) + f32(0.5)) * f32(SEGMENTS)
        ring = np.sqrt(distance) * f32(BINS_PER_ROOT_METRE)
        index = np.floor(segment) * f32(BINS) + min(ring, f32(BINS - 1))
        bins[i] = np.int32(index if (index >= 0) & (index < SEGMENTS * BINS) else f32(0.0))


@kernel
def _find_lowest(bins: Array, ranges: Array, heights: Array, lowest: Array) -> None:
    for i in range(len(bins)):
        k = np.uint32(bins[i])
        lower = heights[i] < lowest[k, 1]
        lowest[k, 0] = ranges[i] if lower else lowest[k, 0]
        lowest[k, 1] = heights[i] if lower else lowest[k, 1]


@kernel
def _azimuth(segment: int) -> float:
    return ((segment + 0.5) / SEGMENTS - 0.5) * 2.0 * math.pi


@kernel
def _draw(number: int, count: int) -> int:
    """A fixed pseudo-random sequence of indices below ``count``."""
    return (number * number * 2654435761 + number * 40503) % 1000003 % count


@kernel
def _dominant_plane(lowest: Array, seeds: Array) -> Vec:
    """(a, b, c) of height = a x + b y + c, by RANSAC with a fixed sequence; c is 0 if there is no ground."""
    count = 0
    for segment in range(SEGMENTS):
        cos, sin = math.cos(_azimuth(segment)), math.sin(_azimuth(segment))
        for k in range(segment * BINS, segment * BINS + PLANE_BINS):
            if lowest[k, 1] < EMPTY:
                seeds[count, 0], seeds[count, 1] = lowest[k, 0] * cos, lowest[k, 0] * sin
                seeds[count, 2] = lowest[k, 1]
                count += 1
    best, best_score = (0.0, 0.0, 0.0), 0.0
    for trial in range(1, PLANE_TRIALS + 1 if count else 0):
        i, j, k = _draw(3 * trial, count), _draw(3 * trial + 1, count), _draw(3 * trial + 2, count)
        ux, uy, uz = seeds[j, 0] - seeds[i, 0], seeds[j, 1] - seeds[i, 1], seeds[j, 2] - seeds[i, 2]
        vx, vy, vz = seeds[k, 0] - seeds[i, 0], seeds[k, 1] - seeds[i, 1], seeds[k, 2] - seeds[i, 2]
        area = ux * vy - uy * vx
        a, b = (uz * vy - uy * vz) / area, (ux * vz - uz * vx) / area
        c = seeds[i, 2] - a * seeds[i, 0] - b * seeds[i, 1]
        if not (a * a + b * b < MAX_PLANE_SLOPE**2 and c < 0.0):
            continue
        score = 0.0
        for n in range(0, count, 1 + count // 256):
            above = (seeds[n, 2] - a * seeds[n, 0] - b * seeds[n, 1] - c) / PLANE_TOLERANCE
            score += max(0.0, 1.0 - above * above) - 0.5 * (above < -2.0)  # little lies under the ground
        if score > best_score:
            best, best_score = (a, b, c), score
    return best


@kernel
def _fit_lines(lowest: Array, plane: Vec, lines: Array) -> None:
    """Walk outward in each segment, growing least-squares lines. Each bin gets a slope and an intercept."""
    for segment in range(SEGMENTS):
        tilt = plane[0] * math.cos(_azimuth(segment)) + plane[1] * math.sin(_azimuth(segment))
        slope = intercept = last_range = last_height = 0.0  # heights are from the dominant plane
        n = sr = sh = srr = srh = 0.0
        start = segment * BINS
        for k in range(start, start + BINS + 1):
            at_end = k == (segment + 1) * BINS
            if not at_end and lowest[k, 1] >= EMPTY:
                continue
            r = 0.0 if at_end else lowest[k, 0]
            h = 0.0 if at_end else lowest[k, 1] - tilt * r - plane[2]
            on_line = abs(h - slope * r - intercept) < LINE_TOLERANCE
            reach = MAX_SLOPE * min(r - last_range, MAX_GAP)
            if not (at_end or on_line or -MAX_STEP - 2.0 * reach < h - last_height < max(MAX_STEP, reach)):
                continue
            if at_end or not on_line:
                for done in range(start, k):
                    lines[done, 0], lines[done, 1] = slope + tilt, intercept + plane[2]
                start, n, sr, sh, srr, srh = k, 0.0, 0.0, 0.0, 0.0, 0.0
            n, sr, sh, srr, srh = n + 1.0, sr + r, sh + h, srr + r * r, srh + r * h
            slope = (srh - sr * sh / n) / (srr - sr * sr / n + 1.0)  # the 1 m2 keeps short lines level
            slope = min(max(slope, -MAX_SLOPE), MAX_SLOPE)
            intercept = (sh - slope * sr) / n
            last_range, last_height = r, h


@kernel
def _label(bins: Array, ranges: Array, heights: Array, lines: Array, ground: Array) -> None:
    for i in range(len(bins)):
        k = np.uint32(bins[i])
        above = heights[i] - lines[k, 0] * ranges[i] - lines[k, 1]
        ground[i] = (above < f32(THICKNESS)) & (above > f32(-3.0 * THICKNESS))
