"""Point-to-plane matches between two clouds in one tile, summed into each section's information matrix.

Both clouds are smoothed alike around the same place, and a match is the offset between the two means along
the normal that they share. Curvature then cancels, and no point is drawn to the other cloud's scan lines.
A pole gives a match across each of its two thin sides.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.survey.align import voxels
from msnav.survey.align.store import VOXELS_M, View

RADIUS_VOXELS = 3.0
ARM_M = 10.0  # turns are solved for as the shift that they cause this far away, so that all six are metres
_SAME_VISIT_S = 5.0  # a run's points further apart in time are from another passage
_FEWEST_VOXELS = 3.5
# Variances, as shares of that along an evenly covered plane: below the first a side is thin, above the
# second it is wide. What is neither, such as a corner or a bush, gives no match.
_THIN, _WIDE = 0.25, 0.45
_FEWEST_PLANES = (
    0.15  # of a stretch's neighbourhoods; with fewer, its scan lines are too far apart for a level
)
_STRETCH_SECTIONS = 8
_NOISE_M = 0.002  # no match is better than this,
_PLANE_NOISE, _POLE_NOISE = 0.01, 0.2  # or than these shares of its radius
_GATE_SIGMAS = 2.5
# Other slim things are mostly far scan lines, which follow the scanner and not the scene.
_UPRIGHT, _POLE_RADIUS_M = 0.97, 0.4
_TILT_NOISE = 0.2  # of the height by which two normals part over a neighbourhood, squared
_FINEST_CORES = 2  # closer cores than this level's would only repeat each other
# A row of matches: the core's number, the normal, how far the clouds' normals are from it, and two more.
_CORE, _NORMAL, _DOUBT, _OFFSET, _VARIANCE = 0, slice(1, 4), slice(4, 7), 7, 8
# A row of sums: the two 6x6 matrices that `information` takes, the gradient, and the number of matches.
SUMS = 36 + 36 + 6 + 1


@dataclass(frozen=True, eq=False)
class Task:
    source: View
    references: list[View]
    levels: range
    first_section: int
    edges: Array  # (n - 1,) the times between this tile's sections
    spreads: Array  # (n, 6, 6) how far each section may yet be from its place
    slack_m: float  # the same, for all directions


@kernel
def _between(moments: Array, u: Array, v: Array) -> float:
    """u' C v, for a row of moments."""
    xx, xy, xz, yy, yz, zz = moments[5], moments[6], moments[7], moments[8], moments[9], moments[10]
    x, y, z = u[0], u[1], u[2]
    return (
        v[0] * (xx * x + xy * y + xz * z)
        + v[1] * (xy * x + yy * y + yz * z)
        + v[2] * (xz * x + yz * y + zz * z)
    )


@kernel
def _compare(ours: Array, theirs: Array, radius: float, planar: Array, out: Array) -> int:
    """Fill ``out`` with matches, up to two a core, and mark the cores that are planes."""
    a, axes, apart, used, even = np.empty((3, 3)), np.empty((3, 3)), np.empty(3), 0, radius * radius / 8.0
    for n in range(len(ours)):
        s, r = ours[n], theirs[n]
        if min(s[4], r[4]) < _FEWEST_VOXELS:
            continue
        for k, (i, j) in enumerate(((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))):
            a[i, j] = a[j, i] = 0.5 * (s[5 + k] + r[5 + k])
        voxels.diagonalise(a, axes)
        thin, wide, uneven = 0, 0, 0.0
        for i in range(3):
            apart[i] = axes[i, 0] * (r[0] - s[0]) + axes[i, 1] * (r[1] - s[1]) + axes[i, 2] * (r[2] - s[2])
            differs = abs(_between(s, axes[i], axes[i]) - a[i, i])
            if a[i, i] + differs < _THIN * even:
                thin += 1
            elif a[i, i] - differs > _WIDE * even:
                wide, uneven = wide + 1, uneven + apart[i] ** 2 / even
        is_pole = thin == 2 and abs(axes[2, 2]) > _UPRIGHT and radius > _POLE_RADIUS_M
        if thin + wide < 3 or not (thin == 1 or is_pole):
            continue
        planar[n] = thin == 1
        floor = _NOISE_M**2 + (radius * (_PLANE_NOISE if thin == 1 else _POLE_NOISE)) ** 2
        for i in range(thin):
            row, own = out[used], max(_between(s, axes[i], axes[i]), 0.0)
            unlike = math.sqrt(own) - math.sqrt(max(2.0 * a[i, i] - own, 0.0))
            row[0], row[7] = n, apart[i]
            row[8] = floor + unlike**2 + a[i, i] * (1.0 / s[4] + 1.0 / r[4] + uneven)
            for k in range(3):
                row[1 + k], row[4 + k] = axes[i, k], 0.0
            for j in range(thin, 3):
                tilt = _between(s, axes[i], axes[j]) / (a[j, j] - a[i, i])
                row[8] += _TILT_NOISE * tilt * tilt * even
                for k in range(3):
                    row[4 + k] += tilt * axes[j, k]
            used += 1
    return used


@kernel
def _jacobian(direction: Array, arm: Array, out: Array) -> None:
    for k in range(3):
        out[k] = direction[k]
        out[3 + k] = (
            arm[(k + 1) % 3] * direction[(k + 2) % 3] - arm[(k + 2) % 3] * direction[(k + 1) % 3]
        ) / ARM_M


@kernel
def _add(matches: Array, arms: Array, sections: Array, spreads: Array, slack: float, sums: Array) -> None:
    row, doubt = np.empty(6), np.empty(6)
    for match in matches:
        core = int(match[0])
        _jacobian(match[1:4], arms[core], row)
        _jacobian(match[4:7], arms[core], doubt)
        total, spread, expected = sums[sections[core]], spreads[sections[core]], match[8] + slack * slack
        for i in range(6):
            for j in range(6):
                expected += row[i] * spread[i, j] * row[j]
        trust = 1.0 / (1.0 + match[7] ** 2 / (_GATE_SIGMAS**2 * expected)) ** 2  # Geman and McClure's weight
        weight = trust / (match[8] + 0.1 * slack * slack)
        for i in range(6):
            total[72 + i] += weight * row[i] * match[7]
            for j in range(6):
                total[6 * i + j] += weight * row[i] * row[j]
                total[36 + 6 * i + j] += weight * doubt[i] * doubt[j]
        total[78] += trust


def match_tile(task: Task) -> Array:
    """(n, SUMS) for the task's sections."""
    sums, correction = np.zeros((len(task.spreads), SUMS)), task.source.correction
    assert correction is not None
    for level in task.levels:
        radius = RADIUS_VOXELS * VOXELS_M[level]
        cores = task.source.rows(max(level + 1, _FINEST_CORES))
        if not len(cores):
            continue
        margin = radius + task.source.reach
        theirs = voxels.moments(
            cores, np.concatenate([v.rows(level, margin + v.reach) for v in task.references]), radius
        )
        shared = theirs[:, voxels.VOXELS] >= _FEWEST_VOXELS
        cores, theirs = cores[shared], theirs[shared]
        ours = voxels.moments(cores, task.source.rows(level, margin), radius, _SAME_VISIT_S)
        planar, matches = np.zeros(len(cores), bool), np.empty((2 * len(cores), 9))
        matches = matches[: _compare(ours, theirs, radius, planar, matches)]
        times = ours[:, voxels.TIME]
        sections = np.searchsorted(task.edges, times)
        stretches = (
            sections + task.first_section
        ) // _STRETCH_SECTIONS - task.first_section // _STRETCH_SECTIONS
        dense = np.bincount(stretches, planar) >= _FEWEST_PLANES * np.bincount(stretches)
        matches = matches[dense[stretches[matches[:, _CORE].astype(int)]]]
        _add(
            matches,
            ours[:, voxels.MEAN] - correction.places_at(times),
            sections,
            task.spreads,
            task.slack_m,
            sums,
        )
    return sums


def information(sums: Array) -> tuple[Array, Array]:
    """Each section's (6, 6) information matrix, and its (6,) gradient.

    Noise tilts the normals of a flat floor, which then seems to say something along the track. The two clouds'
    normals agree only in what is real, so their disagreement is taken off.
    """
    apparent, doubted = sums[:, :36].reshape(-1, 6, 6), sums[:, 36:72].reshape(-1, 6, 6)
    root = np.linalg.cholesky(apparent + (1.0 + 1e-9 * sums[:, :36].max(axis=1))[:, None, None] * np.eye(6))
    inverse = np.linalg.inv(root)
    real, axes = np.linalg.eigh(inverse @ (apparent - doubted) @ inverse.transpose(0, 2, 1))
    real, factor = np.maximum(real, 0.0), root @ axes
    gradient = (factor * real[:, None]) @ axes.transpose(0, 2, 1) @ inverse @ sums[:, 72:78, None]
    return (factor * real[:, None] ** 2) @ factor.transpose(0, 2, 1), gradient[:, :, 0]
