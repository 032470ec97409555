"""The per-ray loops of the LiDAR model."""

from __future__ import annotations

import math

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel

_MIN_RANGE_M = 0.5
_GRAZING_SHARE = 0.3  # of the intensity that a rough surface returns at any incidence
_CULLING_MARGIN_M = 0.1  # for the motion within one fan
_SPECKLE = 0.1
_DIM = 0.1  # a surface this dark is seen to half the full range, and a brighter one farther


@kernel
def aim(beams: Array, times: Array, poses: Array, step: float) -> tuple[Array, Array]:
    """Each ray's origin and direction, from the sensor's 3x4 poses at multiples of ``step``."""
    origins, directions = np.empty_like(beams), np.empty_like(beams)
    for i in range(len(beams)):
        knot = int(times[i] / step)
        share = times[i] / step - knot
        for row in range(3):
            before, after = poses[knot, row, 3], poses[knot + 1, row, 3]
            origins[i, row] = before + share * (after - before)
            before = after = 0.0
            for column in range(3):
                before += poses[knot, row, column] * beams[i, column]
                after += poses[knot + 1, row, column] * beams[i, column]
            directions[i, row] = before + share * (after - before)
    return origins, directions


@kernel
def hit_boxes(
    origins: Array,
    directions: Array,
    times: Array,
    fan: int,
    spread: float,
    centres: Array,
    velocities: Array,
    axes: Array,
    half_sizes: Array,
    ranges: Array,
    faces: Array,
    normals: Array,
    face: int,
) -> None:
    """Shorten the rays that meet a moving box first.

    The rays come in flat fans of ``fan``, none more than ``spread`` radians from the middle one.
    """
    cos, sin = math.cos(spread), math.sin(spread)
    radii = np.empty(len(centres))
    for box in range(len(centres)):
        radii[box] = math.sqrt(half_sizes[box, 0] ** 2 + half_sizes[box, 1] ** 2 + half_sizes[box, 2] ** 2)
    for first in range(0, len(times), fan):
        middle, last = first + fan // 2, first + fan - 1
        ax, ay, az = directions[first, 0], directions[first, 1], directions[first, 2]
        bx, by, bz = directions[last, 0], directions[last, 1], directions[last, 2]
        nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
        length = math.sqrt(nx * nx + ny * ny + nz * nz)
        for box in range(len(centres)):
            x = centres[box, 0] + velocities[box, 0] * times[middle] - origins[middle, 0]
            y = centres[box, 1] + velocities[box, 1] * times[middle] - origins[middle, 1]
            z = centres[box, 2] + velocities[box, 2] * times[middle] - origins[middle, 2]
            radius = radii[box] + _CULLING_MARGIN_M
            if abs(x * nx + y * ny + z * nz) > radius * length:
                continue
            along = x * directions[middle, 0] + y * directions[middle, 1] + z * directions[middle, 2]
            if math.sqrt(max(x * x + y * y + z * z - along * along, 0.0)) * cos - along * sin > radius:
                continue
            for i in range(first, last + 1):
                distance, wall = _enter_box(
                    origins[i],
                    directions[i],
                    times[i],
                    centres[box],
                    velocities[box],
                    axes[box],
                    half_sizes[box],
                )
                if wall >= 0 and distance < ranges[i]:
                    ranges[i], faces[i] = distance, face
                    for k in range(3):
                        normals[i, k] = axes[box, k, wall]


@kernel
def _enter_box(
    origin: Array,
    direction: Array,
    time: float,
    centre: Array,
    velocity: Array,
    axes: Array,
    half_size: Array,
) -> tuple[float, int]:
    """The range at which a ray enters a box, and the axis of that wall; -1 for a miss or a start inside."""
    enter, leave, wall = 0.0, math.inf, -1
    for axis in range(3):
        start = slope = 0.0
        for k in range(3):
            start += axes[k, axis] * (origin[k] - centre[k] - velocity[k] * time)
            slope += axes[k, axis] * direction[k]
        half = math.copysign(half_size[axis], slope)
        if (-half - start) / slope > enter:
            enter, wall = (-half - start) / slope, axis
        leave = min(leave, (half - start) / slope)
    return enter, wall if enter < leave else -1


@kernel
def detect(
    beams: Array,
    directions: Array,
    ranges: Array,
    faces: Array,
    normals: Array,
    surfaces: Array,
    gaussian: Array,
    uniform: Array,
    noise: float,
    dropout: float,
    reach: float,
) -> tuple[Array, Array, Array, Array]:
    """The rays that give a return, with their points, intensities and labels."""
    rays, points = np.empty(len(beams), np.int64), np.empty_like(beams)
    intensities, labels = np.empty(len(beams), np.float32), np.empty(len(beams), np.uint8)
    count = 0
    for i in range(len(beams)):
        face = faces[i]
        if face < 0 or uniform[i] < dropout or not _MIN_RANGE_M < ranges[i] < reach:
            continue
        along = square = 0.0
        for k in range(3):
            along += normals[i, k] * directions[i, k]
            square += normals[i, k] * normals[i, k]
        strength = surfaces[face, 1] * (
            _GRAZING_SHARE + (1 - _GRAZING_SHARE) * abs(along) / math.sqrt(square)
        )
        if strength < _DIM * (2.0 * ranges[i] / reach) ** 2 * _GRAZING_SHARE:
            continue
        distance = ranges[i] + gaussian[i] * math.sqrt(noise * noise + surfaces[face, 2] ** 2)
        for k in range(3):
            points[count, k] = distance * beams[i, k]
        speckle = 2.0 * (uniform[i] - dropout) / (1.0 - dropout) - 1.0
        intensities[count] = min(strength * (1.0 + _SPECKLE * speckle), 1.0)
        rays[count], labels[count] = i, int(surfaces[face, 0])
        count += 1
    return rays[:count], points[:count], intensities[:count], labels[:count]
