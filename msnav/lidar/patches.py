"""The few thousand small flat patches that stand for a scan in registration and in the map.

A patch is the mean of a short stretch of one row, with a normal from its neighbours on the same surface.
Because that normal spans several rows, a lone scan line never passes for a plane.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from msnav.geometry.algebra import Vec, cross, dot, plus, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.features import EDGE, POST
from msnav.lidar.neighbourhoods import fit_neighbourhoods
from msnav.lidar.segmentation import Segmentation

MIN_FILL = 0.8  # of the range image, under which a pattern has no rows
LENGTH = 0.35  # m of a row in one patch
GROUND_LENGTH = 0.7
MAX_PIXELS = 24
ROW_SPACING = 0.25  # m; rows that lie closer on a surface are skipped
NORMAL_REACH = 0.2  # m up and down the surface
MAX_ROW_STEPS = 8
MAX_BEND = (0.04, 0.04)  # off the chord between the rows above and below: m, and m per metre of chord
MIN_WIDTH = 0.08  # m; range noise swamps the direction of a shorter stretch
MIN_GROUND_ALIGNMENT = 0.98  # the cosine from the mean ground; steeper patches straddle a kerb or a wall
MAX_RAIL_RANGE = 25.0  # m
MIN_RAIL_UNDERCUT = 0.85  # the row below reaches this share of the range; on a slope it would fall short
MIN_RAIL_OBLIQUITY = 0.25  # the cosine between row and ray; a row on a level surface is square to its rays

_UNUSED, _GROUND, _FACE, _POST = range(4)  # the roles of pixels
FIRST, MIDDLE, LAST = range(3)  # the pixels that describe a stretch


@dataclass(frozen=True, slots=True, eq=False)
class Patches:
    points: Array  # (k, 3) in the body frame
    normals: Array  # (k, 3) unit, toward the sensor
    times: Array  # (k,) seconds from mid-sweep
    clusters: Array  # (k,) int32; -1 for ground
    movable: Array  # (k,) bool: on something that could be a vehicle or a person
    scale: float  # of their size, against that in a street

    def __len__(self) -> int:
        return len(self.times)

    def select(self, which: Array) -> Patches:
        points, normals, times = self.points[which], self.normals[which], self.times[which]
        return Patches(points, normals, times, self.clusters[which], self.movable[which], self.scale)

    def reskewed(self, velocity: Array, angular_rate: Array) -> Patches:
        """As if deskewed with this much more velocity and angular rate, both in body axes."""
        points = np.empty_like(self.points)
        _reskew(self.points, self.times, velocity, angular_rate, points)
        return replace(self, points=points)


def select_patches(parts: Segmentation) -> Patches:
    """Sample the ground, the clusters away from their edges, and posts, even those of dropped clusters."""
    if parts.image.fill < MIN_FILL:
        return _from_neighbourhoods(parts)
    image, clusters, below = parts.image, parts.clusters, parts.clusters.joined_below
    roles, scale = np.empty(len(image), np.uint8), parts.extent.scale
    _assign_roles(parts.ground, clusters.numbers, np.append(clusters.dropped, True), parts.marks, roles)
    above, stretches = np.full(len(image), -1, np.int32), np.empty((len(image), 3), np.int32)
    count = _cut_rows(
        parts.points,
        roles,
        clusters.joined_left,
        below,
        scale,
        np.empty(len(image), np.float32),
        above,
        stretches,
    )
    stretches, (points, normals) = stretches[:count], np.zeros((2, count, 3))
    middles = stretches[:, MIDDLE]
    numbers = clusters.numbers[middles]
    movable = np.append(parts.shapes.movable, False)[numbers]

    _fit_patches(
        parts.points,
        stretches,
        below,
        above,
        roles,
        parts.sweep.origin,
        scale * NORMAL_REACH,
        points,
        normals,
    )
    lone = np.flatnonzero((numbers >= 0) & ~movable & (below[middles] < 0) & (above[middles] < 0))
    _fit_rails(
        parts.points, stretches, lone, image.below, image.ranges, parts.sweep.origin, parts.up, normals
    )
    kept = np.empty(count, np.int64)
    kept = kept[: _keep_sound(numbers, points, normals, kept)]

    start, end = parts.sweep.start, parts.sweep.end
    times = np.fmin(
        np.fmax(_mean_times(parts.times, stretches, kept, np.empty(len(kept))), start), end
    ) - 0.5 * (start + end)
    return Patches(points[: len(kept)], normals[: len(kept)], times, numbers[kept], movable[kept], scale)


def _from_neighbourhoods(parts: Segmentation) -> Patches:
    pixels, normals = fit_neighbourhoods(parts)
    numbers, ground = parts.clusters.numbers[pixels], parts.ground[pixels]
    movable = np.append(parts.shapes.movable, True)[numbers] & ~ground
    start, end = parts.sweep.start, parts.sweep.end
    times = np.fmin(np.fmax(parts.times[pixels].astype(float), start), end) - 0.5 * (start + end)
    return Patches(parts.points[pixels].astype(float), normals, times, numbers, movable, parts.extent.scale)


@kernel
def _between(points: Array, i: int, j: int) -> Vec:
    a, b = np.uint32(i), np.uint32(j)
    x, y, z = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1], points[b, 2] - points[a, 2]
    return np.float64(x), np.float64(y), np.float64(z)


@kernel
def _squared_distance(points: Array, i: int, j: int) -> float:
    x, y, z = _between(points, i, j)
    return x * x + y * y + z * z


@kernel
def _assign_roles(ground: Array, numbers: Array, dropped: Array, marks: Array, roles: Array) -> None:
    for i in range(len(roles)):
        face = (marks[i] < EDGE) & ~dropped[numbers[i]]
        roles[i] = _GROUND * ground[i] + _FACE * face + _POST * (marks[i] == POST)


@kernel
def _cut_rows(
    points: Array,
    roles: Array,
    joined: Array,
    below: Array,
    scale: float,
    climbed: Array,
    above: Array,
    stretches: Array,
) -> int:
    """Cut the rows into stretches, skipping those just above one that was taken. Also fills ``above``.

    ``climbed`` is each pixel's distance up its surface from the last stretch taken.
    """
    count, first, size = 0, 0, len(roles)
    while first < size:
        last, role = first, roles[first]
        limit = (scale * (LENGTH if role == _FACE else GROUND_LENGTH)) ** 2
        end = min(size - 1, first + MAX_PIXELS) if role != _UNUSED else first
        while last < end and joined[np.uint32(last + 1)] and roles[np.uint32(last + 1)] == role:
            last += 1
            if _squared_distance(points, first, last) > limit:
                break
        middle, rise = (first + last) // 2, 1e3
        if role != _UNUSED and below[middle] >= 0:
            rise = climbed[below[middle]] + math.sqrt(_squared_distance(points, middle, below[middle]))
        if role != _UNUSED and rise > scale * (2.0 * ROW_SPACING if role == _GROUND else ROW_SPACING):
            stretches[count, FIRST], stretches[count, MIDDLE], stretches[count, LAST] = first, middle, last
            count, rise = count + 1, 0.0
        for i in range(np.uint32(first), np.uint32(last + 1)):
            climbed[i] = rise
            if below[i] >= 0:
                above[np.uint32(below[i])] = i
        first = last + 1
    return count


@kernel
def _walk(points: Array, links: Array, start: int, reach: float) -> int:
    """The pixel ``reach`` along a column, or the last one on the surface."""
    pixel = start
    for _ in range(MAX_ROW_STEPS):
        if links[pixel] < 0 or _squared_distance(points, start, pixel) > reach**2:
            break
        pixel = int(links[pixel])
    return pixel


@kernel
def _fit_patches(
    points: Array,
    stretches: Array,
    below: Array,
    above: Array,
    roles: Array,
    origin: Array,
    reach: float,
    centres: Array,
    normals: Array,
) -> None:
    """Each stretch's centre, and its normal where the surface is flat from the row below to the row above."""
    for k in range(len(stretches)):
        first, middle, last = (
            int(stretches[k, FIRST]),
            int(stretches[k, MIDDLE]),
            int(stretches[k, LAST]),
        )
        x = y = z = 0.0
        for i in range(np.uint32(first), np.uint32(last + 1)):
            x, y, z = x + points[i, 0], y + points[i, 1], z + points[i, 2]
        share = 1.0 / (last + 1 - first)
        centres[k, 0], centres[k, 1], centres[k, 2] = x * share, y * share, z * share
        sensor = (origin[0] - x * share, origin[1] - y * share, origin[2] - z * share)

        low, mid, high = _walk(points, below, middle, reach), middle, _walk(points, above, middle, reach)
        if low == middle:  # at a rim, the three points of the flatness test lie to one side
            mid, high = high, _walk(points, above, high, reach)
        elif high == middle:
            low, mid = _walk(points, below, low, reach), low
        column, row = _between(points, low, high), _between(points, first, last)
        if roles[middle] == _POST:  # the side of a post that is seen faces the sensor
            if mid in (low, high) or roles[low] != _POST or roles[mid] != _POST or roles[high] != _POST:
                continue
            row = cross(column, sensor)
        normal = cross(row, column)
        area, chord = math.sqrt(dot(normal, normal)), math.sqrt(dot(column, column))
        bend = abs(dot(_between(points, low, mid), normal))
        if (
            chord > MIN_WIDTH
            and area > MIN_WIDTH * chord
            and bend < area * (MAX_BEND[0] + MAX_BEND[1] * min(chord, 1.0))
        ):
            for axis in range(3):
                normals[k, axis] = normal[axis] * math.copysign(1.0 / area, dot(normal, sensor))


@kernel
def _fit_rails(
    points: Array,
    stretches: Array,
    lone: Array,
    below: Array,
    ranges: Array,
    origin: Array,
    up: Array,
    normals: Array,
) -> None:
    """Take a surface that one row alone hits as upright, where it must be: a guard rail or a low wall."""
    upward = (up[0], up[1], up[2])
    for k in lone:
        i = stretches[k, MIDDLE]
        sensor = (origin[0] - points[i, 0], origin[1] - points[i, 1], origin[2] - points[i, 2])
        row = _between(points, int(stretches[k, FIRST]), int(stretches[k, LAST]))
        normal = cross(row, upward)
        width = math.sqrt(dot(normal, normal))
        undercut = below[i] >= 0 and ranges[below[i]] > MIN_RAIL_UNDERCUT * ranges[i]
        oblique = abs(dot(row, sensor)) > MIN_RAIL_OBLIQUITY * width * ranges[i]
        if (
            undercut
            and oblique
            and width > LENGTH
            and ranges[i] < MAX_RAIL_RANGE
            and dot(sensor, upward) > 0.0
        ):
            for axis in range(3):
                normals[k, axis] = normal[axis] * math.copysign(1.0 / width, dot(normal, sensor))


@kernel
def _keep_sound(numbers: Array, centres: Array, normals: Array, kept: Array) -> int:
    """Move the patches with a normal to the front, but for steep ones on the ground, and list them."""
    x = y = z = 0.0
    for k in range(len(numbers)):
        if numbers[k] < 0:
            x, y, z = x + normals[k, 0], y + normals[k, 1], z + normals[k, 2]
    count, least = 0, MIN_GROUND_ALIGNMENT * math.sqrt(x * x + y * y + z * z)
    for k in range(len(numbers)):
        normal = (normals[k, 0], normals[k, 1], normals[k, 2])
        for axis in range(3):
            centres[count, axis], normals[count, axis] = centres[k, axis], normal[axis]
        kept[count] = k
        count += dot(normal, (x, y, z)) > least if numbers[k] < 0 else dot(normal, normal) > 0.0
    return count


@kernel
def _mean_times(times: Array, stretches: Array, kept: Array, out: Array) -> Array:
    """Neighbours in a pattern without rows are measured at quite different times."""
    for k in range(len(kept)):
        first, end, total = np.uint32(stretches[kept[k], FIRST]), np.uint32(stretches[kept[k], LAST] + 1), 0.0
        for i in range(first, end):
            total += times[i]
        out[k] = total / (end - first)
    return out


@kernel
def _reskew(points: Array, times: Array, velocity: Array, rate: Array, out: Array) -> None:
    for i in range(len(times)):
        point = take(points[i], 0)
        store(out[i], 0, plus(point, plus(take(velocity, 0), cross(rate, point), 1.0), times[i]))
