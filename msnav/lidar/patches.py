"""The few thousand small flat patches that stand for a scan in registration and in the map.

A patch is the mean of a short stretch of one row, with a normal from its neighbours on the same surface.
Because that normal spans several rows, a lone scan line never passes for a plane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.features import EDGE, VERTICAL
from msnav.lidar.scalar import Triple
from msnav.lidar.segmentation import Segmentation

LENGTH = 0.35  # m of a row in one patch
GROUND_LENGTH = 0.7
MAX_PIXELS = 24
ROW_SPACING = 0.25  # m; rows that lie closer on a surface are skipped
NORMAL_REACH = 0.2  # m up and down the surface
MAX_ROW_STEPS = 8
MAX_BEND = (0.04, 0.04)  # off the chord between the rows above and below: m, and m per metre of chord
MIN_WIDTH = 0.08  # m; range noise swamps the direction of a shorter stretch


@dataclass(frozen=True, slots=True, eq=False)
class Patches:
    points: Array  # (k, 3) in the body frame
    normals: Array  # (k, 3) unit, toward the sensor
    times: Array  # (k,) seconds from mid-sweep
    clusters: Array  # (k,) int32; -1 for ground

    def __len__(self) -> int:
        return len(self.times)

    def select(self, which: Array) -> Patches:
        return Patches(self.points[which], self.normals[which], self.times[which], self.clusters[which])

    def reskewed(self, velocity: Array, angular_rate: Array) -> Patches:
        """As if deskewed with this much more velocity and angular rate, both in body axes."""
        points = np.empty_like(self.points)
        _reskew(self.points, self.times, velocity, angular_rate, points)
        return replace(self, points=points)


def select_patches(parts: Segmentation) -> Patches:
    """Sample the ground, the poles, and the other clusters away from their edges."""
    size, clusters = len(parts.image), parts.clusters
    stretches = np.empty((size, 2), np.int32)
    poles = np.append(parts.shapes.kinds == VERTICAL, False)
    above = np.full(size, -1, np.int32)
    count = _cut_rows(
        parts.points,
        parts.ground,
        clusters.numbers,
        clusters.joined_left,
        clusters.joined_below,
        parts.marks,
        poles,
        np.empty(size, np.float32),
        above,
        stretches,
    )
    points, normals = np.empty((2, count, 3))
    pixels = np.empty(count, np.int32)
    count = _fit_patches(
        parts.points,
        stretches[:count],
        clusters.joined_below,
        above,
        clusters.numbers,
        poles,
        parts.sweep.origin,
        points,
        normals,
        pixels,
    )
    pixels = pixels[:count]
    start, end = parts.sweep.start, parts.sweep.end
    times = np.fmin(np.fmax(parts.times[pixels].astype(float), start), end) - 0.5 * (start + end)
    return Patches(points[:count], normals[:count], times, clusters.numbers[pixels])


@kernel
def _between(points: Array, i: int, j: int) -> Triple:
    a, b = np.uint32(i), np.uint32(j)
    return points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]


@kernel
def _squared_distance(points: Array, i: int, j: int) -> float:
    x, y, z = _between(points, i, j)
    return x * x + y * y + z * z


@kernel
def _cut_rows(
    points: Array,
    ground: Array,
    numbers: Array,
    joined: Array,
    below: Array,
    marks: Array,
    poles: Array,
    climbed: Array,
    above: Array,
    stretches: Array,
) -> int:
    """Cut the rows into stretches (first and last pixel), skipping those just above one that was taken.

    ``climbed`` is each pixel's distance up its surface from the last stretch taken. Also fills ``above``.
    """
    count, first, size = 0, 0, len(ground)
    while first < size:
        last = first
        whole = ground[first] or poles[numbers[first]]
        usable = whole or (numbers[first] >= 0 and marks[first] < EDGE)
        limit = (GROUND_LENGTH if ground[first] else LENGTH) ** 2
        while usable and last + 1 < min(size, first + MAX_PIXELS) and joined[last + 1]:
            if not whole and marks[last + 1] >= EDGE:
                break
            last += 1
            if _squared_distance(points, first, last) > limit:
                break
        middle, rise = (first + last) // 2, 1e3
        if usable and below[middle] >= 0:
            rise = climbed[below[middle]] + math.sqrt(_squared_distance(points, middle, below[middle]))
        if usable and rise > (2.0 * ROW_SPACING if ground[first] else ROW_SPACING):
            stretches[count, 0], stretches[count, 1] = first, last
            count, rise = count + 1, 0.0
        for i in range(first, last + 1):
            climbed[i] = rise
            if below[i] >= 0:
                above[np.uint32(below[i])] = i
        first = last + 1
    return count


@kernel
def _walk(points: Array, links: Array, start: int) -> int:
    """The pixel NORMAL_REACH along a column, or the last one on the surface."""
    pixel = start
    for _ in range(MAX_ROW_STEPS):
        if links[pixel] < 0 or _squared_distance(points, start, pixel) > NORMAL_REACH**2:
            break
        pixel = np.int64(links[pixel])
    return pixel


@kernel
def _fit_patches(
    points: Array,
    stretches: Array,
    below: Array,
    above: Array,
    numbers: Array,
    poles: Array,
    origin: Array,
    centres: Array,
    normals: Array,
    pixels: Array,
) -> int:
    count = 0
    for k in range(len(stretches)):
        first, last = np.int64(stretches[k, 0]), np.int64(stretches[k, 1])
        middle = (first + last) // 2
        low, mid, high = _walk(points, below, middle), middle, _walk(points, above, middle)
        if low == middle:  # at a rim, the three points of the flatness test lie to one side
            mid, high = high, _walk(points, above, high)
        elif high == middle:
            low, mid = _walk(points, below, low), low
        x = y = z = 0.0
        for i in range(first, last + 1):
            x, y, z = x + points[i, 0], y + points[i, 1], z + points[i, 2]
        x, y, z = x / (last + 1 - first), y / (last + 1 - first), z / (last + 1 - first)
        sx, sy, sz = origin[0] - x, origin[1] - y, origin[2] - z
        vx, vy, vz = _between(points, low, high)
        ux, uy, uz = _between(points, first, last)
        chord = math.sqrt(vx * vx + vy * vy + vz * vz)
        if poles[numbers[middle]]:  # the side of a pole that is seen faces the sensor
            ux, uy, uz = vy * sz - vz * sy, vz * sx - vx * sz, vx * sy - vy * sx
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        area = math.sqrt(nx * nx + ny * ny + nz * nz)
        bx, by, bz = _between(points, low, mid)
        bent = abs(bx * nx + by * ny + bz * nz) > area * (MAX_BEND[0] + MAX_BEND[1] * min(chord, 1.0))
        if bent or chord < MIN_WIDTH or not area > MIN_WIDTH * chord:
            continue
        scale = math.copysign(1.0 / area, nx * sx + ny * sy + nz * sz)
        centres[count, 0], centres[count, 1], centres[count, 2] = x, y, z
        normals[count, 0], normals[count, 1], normals[count, 2] = nx * scale, ny * scale, nz * scale
        pixels[count] = middle
        count += 1
    return count


@kernel
def _reskew(points: Array, times: Array, velocity: Array, rate: Array, out: Array) -> None:
    for i in range(len(times)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        out[i, 0] = x + times[i] * (velocity[0] + rate[1] * z - rate[2] * y)
        out[i, 1] = y + times[i] * (velocity[1] + rate[2] * x - rate[0] * z)
        out[i, 2] = z + times[i] * (velocity[2] + rate[0] * y - rate[1] * x)
