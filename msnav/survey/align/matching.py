"""Point-to-plane matches between two clouds in one tile, summed into each section's information matrix.

Both clouds are smoothed alike around the same place, and a match is the offset between the two means along
the normal that they share. Curvature then cancels, and no point is drawn to the other cloud's scan lines.
A pole gives a match across each of its two thin sides.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.survey.align import voxels
from msnav.survey.align.store import VOXELS_M, View

RADIUS_VOXELS = 3.0
_SAME_VISIT_S = 5.0  # a run's points further apart in time are from another passage
_FEWEST_VOXELS = 3.5
# Variances, as shares of that along an evenly covered plane: below the first a side is thin, above the
# second it is wide. What is neither, such as a corner or a bush, gives no match.
_THIN, _WIDE = 0.25, 0.45
# With a smaller share of planes among a stretch's neighbourhoods, its scan lines are too far apart for them.
_FEWEST_PLANES = 0.15
_STRETCH_SECTIONS = 8
_NOISE_M = 0.002  # no match is better than this,
_PLANE_NOISE, _POLE_NOISE = 0.01, 0.2  # or than these shares of its radius
_GATE_SIGMAS = 2.5
# Other slim things are mostly far scan lines, which follow the scanner and not the scene.
_UPRIGHT, _POLE_RADIUS_M = 0.97, 0.4
_POLE_SIDES = 10.0  # two runs may see opposite sides of a pole, and then all its matches err by its thickness
_FARTHEST_TILT = 0.25  # radians of either cloud's normal from their common one
_LEAST_TILT = 0.01  # a surface that leans less than this may lean only by the clouds' own errors
_AGREEMENT = (0.25, 0.5)  # normals that are only noise may agree by the first; from the second it is real
_SHADOW_DEPTH = 0.8  # in thicknesses, of a step's foot below the plane through it, for each side's half
_LOW_STEP = 0.1  # of the radius: the thickness up to which that holds
_USUAL_RADII = 3.0  # over which the two clouds' usual ratio of densities is taken
_FINEST_CORES = 2  # closer cores than this level's would only repeat each other
# A row of matches: the core's number, the normal, the source's normal less it, the offset, its variance,
# and the surface's thickness.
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
    arm_m: float  # turns count as the shift that they cause this far away, so that all six are metres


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
            row[0], row[7], row[9] = n, apart[i], math.sqrt(max(a[i, i], 0.0)) * planar[n]
            row[8] = floor + unlike**2 + a[i, i] * (1.0 / s[4] + 1.0 / r[4] + uneven + is_pole * _POLE_SIDES)
            for k in range(3):
                row[1 + k], row[4 + k] = axes[i, k], 0.0
            for j in range(thin, 3):
                tilt = _between(s, axes[i], axes[j]) / (a[j, j] - a[i, i])
                for k in range(3):
                    row[4 + k] += tilt * axes[j, k]
            used += row[4] ** 2 + row[5] ** 2 + row[6] ** 2 < _FARTHEST_TILT**2
    return used


@kernel
def _jacobian(direction: Array, arm: Array, out: Array) -> None:
    for k in range(3):
        out[k] = direction[k]
        out[3 + k] = arm[(k + 1) % 3] * direction[(k + 2) % 3] - arm[(k + 2) % 3] * direction[(k + 1) % 3]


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


def _shadow_offsets(matches: Array, ours: Array, theirs: Array, arms: Array, radius: float) -> Array:
    """How much of each offset comes from a shadow.

    A tilted scanner misses the ground behind each sleeper, and a run the other way misses it in front. What
    is missed lies low, so that cloud's mean is too high there, by as much as it is short of points.
    """
    ratios = np.log(np.maximum(ours[:, voxels.WEIGHT], 1e-9) / theirs[:, voxels.WEIGHT])
    rows, cores = np.c_[ours[:, voxels.MEAN], ratios, ours[:, voxels.WEIGHT] > 0], matches[:, 0].astype(int)
    usual = voxels.moments(rows[cores], rows, _USUAL_RADII * radius)[:, 3]
    outward = -np.sign((matches[:, 1:4] * arms[cores]).sum(axis=1))
    depths = _SHADOW_DEPTH * matches[:, 9] * (matches[:, 9] < _LOW_STEP * radius)
    return outward * depths * np.clip(ratios[cores] - usual, -0.5, 0.5)


def _match_level(task: Task, level: int, sums: Array) -> None:
    source, radius = task.source, RADIUS_VOXELS * VOXELS_M[level]
    cores, margin = source.rows(max(level + 1, _FINEST_CORES)), radius + source.reach
    if not len(cores) or source.correction is None:
        return
    others = np.concatenate([view.rows(level, margin + view.reach) for view in task.references])
    theirs = voxels.moments(cores, others, radius)
    shared = theirs[:, voxels.VOXELS] >= _FEWEST_VOXELS
    ours = voxels.moments(cores[shared], source.rows(level, margin), radius, _SAME_VISIT_S)

    planar, matches = np.zeros(len(ours), bool), np.empty((2 * len(ours), 10))
    theirs = theirs[shared]
    matches = matches[: _compare(ours, theirs, radius, planar, matches)]
    sections = np.searchsorted(task.edges, ours[:, voxels.TIME])
    stretches = (sections + task.first_section % _STRETCH_SECTIONS) // _STRETCH_SECTIONS
    dense = np.bincount(stretches, planar) >= _FEWEST_PLANES * np.bincount(stretches)
    matches = matches[dense[stretches[matches[:, 0].astype(int)]]]

    arms = (ours[:, voxels.MEAN] - source.correction.places_at(ours[:, voxels.TIME])) / task.arm_m
    matches[:, 7] -= _shadow_offsets(matches, ours, theirs, arms, radius)
    _add(matches, arms, sections, task.spreads, task.slack_m, sums)


def match_tile(task: Task) -> Array:
    """(n, SUMS) for the task's sections."""
    sums = np.zeros((len(task.spreads), SUMS))
    for level in task.levels:
        _match_level(task, level, sums)
    return sums


def information(sums: Array) -> tuple[Array, Array]:
    """Each section's (6, 6) information matrix, and its (6,) gradient.

    Noise tilts the normals of a flat floor, which then seems to say something along the track. The two
    clouds' normals agree only in what is real, so each direction counts by how well they agree in it.
    """
    own, pooled = (
        sums[:, :36].reshape(-1, 6, 6),
        convolve1d(sums[:, :72], np.ones(_STRETCH_SECTIONS + 1), axis=0),
    )
    apparent, doubted = pooled[:, :36].reshape(-1, 6, 6), pooled[:, 36:].reshape(-1, 6, 6)
    weights = np.trace(apparent[:, :3, :3], axis1=1, axis2=2)[:, None, None]
    root = np.linalg.cholesky(apparent + (1e-3 + _LEAST_TILT**2 * weights) * np.eye(6))
    inverse = np.linalg.inv(root)
    agreement, axes = np.linalg.eigh(inverse @ (apparent - doubted) @ inverse.transpose(0, 2, 1))
    real, back = np.interp(agreement, _AGREEMENT, (0.0, 1.0)), axes.transpose(0, 2, 1) @ inverse
    kept, pull = (root @ (axes * (share * agreement)[:, None]) @ back for share in (np.sqrt(real), real))
    return kept @ own @ kept.transpose(0, 2, 1), (pull @ sums[:, 72:78, None])[:, :, 0]
