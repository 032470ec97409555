"""What a scan saw, and what it saw through. That tells moving things from fixed ones, and shows free space.

A scan is kept as a depth image about the LiDAR, with pixels of one degree. Each pixel holds the shortest
range in a small window around it, and only where that window has rays both below and above the pixel. A
point that is nearer than that lay between rays which all went on, so nothing was there. The ground is never
seen through at a grazing angle, since the ray below it ends sooner.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import cv2
import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

ROWS, COLUMNS = 180, 360
_STEP_M = 0.01  # of a stored range
_NO_RAY = np.iinfo(np.uint16).max
_WINDOW_ROWS, _WINDOW_COLUMNS = 2, 1  # to each side; beams may be two degrees apart
_SKY_COLUMNS = 30  # with a return this near in a row, the row's other rays are taken to have gone to the sky
_RANGE_SHARE = 0.02  # of the range, added to the margin


class Views(NamedTuple):
    poses: Array  # (n, 4, 4) of the LiDAR
    depths: Array  # (n, ROWS, COLUMNS) uint16; zero where a scan says nothing


def depth_image(points: Array, lidar_from_body: Array) -> Array:
    """From (n, 3) float32 points in the body frame."""
    nearest = np.full((ROWS, COLUMNS), _NO_RAY, np.uint16)
    _project(points, lidar_from_body, nearest)
    nearest = np.pad(nearest, ((0, 0), (_SKY_COLUMNS, _SKY_COLUMNS)), "wrap")
    narrow = cv2.erode(nearest, np.ones((1, 2 * _WINDOW_COLUMNS + 1)))
    wide = cv2.erode(nearest, np.ones((1, 2 * _SKY_COLUMNS + 1)))
    below, above = np.zeros((2, *nearest.shape), bool)
    for rows in range(1, _WINDOW_ROWS + 1):
        below[rows:] |= narrow[:-rows] < _NO_RAY
        above[:-rows] |= wide[rows:] < _NO_RAY
    depths = cv2.erode(narrow, np.ones((2 * _WINDOW_ROWS + 1, 1))) * (below & above)
    return np.ascontiguousarray(depths[:, _SKY_COLUMNS:-_SKY_COLUMNS])


class Votes:
    """For each of (n, 3) points, how many views saw something there, and how many saw through it."""

    def __init__(self, points: Array, margin_m: float) -> None:
        self._points, self._margin = np.ascontiguousarray(points, float), margin_m
        self.seen, self.through = np.zeros((2, len(points)), np.int32)

    def add(self, views: Views, reach_m: float) -> None:
        for pose, depths in zip(*views, strict=True):
            _vote(self._points, np.linalg.inv(pose), depths, reach_m, self._margin, self.seen, self.through)

    @property
    def moved(self) -> Array:
        """One view alone may have missed something thin."""
        return (self.through >= 2) & (self.through >= self.seen)


@kernel
def _degrees(y: float, x: float) -> float:
    """atan2, to 0.09 degrees and in a fifth of the time."""
    ratio = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + 1e-30)
    angle = ratio * (45.0 + (1.0 - ratio) * (14.02 + 3.80 * ratio))
    angle = 90.0 - angle if abs(y) > abs(x) else angle
    return math.copysign(180.0 - angle if x < 0.0 else angle, y)


@kernel
def _moved(points: Array, n: int, m: Array) -> tuple[float, float, float]:
    a, b, c = points[n, 0], points[n, 1], points[n, 2]
    x = m[0, 0] * a + m[0, 1] * b + m[0, 2] * c + m[0, 3]
    y = m[1, 0] * a + m[1, 1] * b + m[1, 2] * c + m[1, 3]
    return x, y, m[2, 0] * a + m[2, 1] * b + m[2, 2] * c + m[2, 3]


@kernel
def _pixel(x: float, y: float, z: float) -> tuple[int, int]:
    """Whole degrees, where most beams lie, are the middles of pixels."""
    row = int(_degrees(z, math.sqrt(x * x + y * y)) + 90.5)
    return min(row, ROWS - 1), int(_degrees(y, x) + 180.5) % COLUMNS


@kernel
def _project(points: Array, lidar_from_body: Array, nearest: Array) -> None:
    for n in range(len(points)):
        x, y, z = _moved(points, n, lidar_from_body)
        steps = math.sqrt(x * x + y * y + z * z) / _STEP_M
        if steps < _NO_RAY:
            row, column = _pixel(x, y, z)
            nearest[row, column] = min(nearest[row, column], int(steps))


@kernel
def _vote(
    points: Array,
    lidar_from_map: Array,
    depths: Array,
    reach: float,
    margin: float,
    seen: Array,
    through: Array,
) -> None:
    for n in range(len(points)):
        x, y, z = _moved(points, n, lidar_from_map)
        square = x * x + y * y + z * z
        if square < reach * reach:
            row, column = _pixel(x, y, z)
            if depths[row, column]:
                distance = math.sqrt(square)
                beyond, allowed = depths[row, column] * _STEP_M - distance, margin + _RANGE_SHARE * distance
                through[n] += beyond > allowed
                seen[n] += abs(beyond) <= allowed
