"""Point-to-plane matches between two clouds in one tile, summed into each section's normal equations.

Both clouds are smoothed alike around the same core point, and a match is the offset between the two means
along the normal that they share. Curvature then cancels, and no point is drawn to the other cloud's scan
lines. A pole gives a match across each of its two thin sides. The model of a match is

    z = n . (reference mean - source mean) = h x + v,    h = [n, a x n],    var(v) = R

with n the unit normal, and a the source's mean less the vehicle's place, over ``Task.arm_m``. The unknown x
(6,) is what remains of the section's correction: a shift, and a rotation vector times ``Task.arm_m``, so that
all six are in metres. A section's information matrix is sum(w h' h), and its gradient is sum(w h' z).
The matches in one cube out of eight are held out: they are summed apart, to check the correction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from msnav.cloud.moments import diagonalise, neighbourhoods
from msnav.cloud.store import VOXELS_M, TileView
from msnav.cloud.voxels import TIME
from msnav.geometry.algebra import Vec, cross, dot, plus, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.so3 import rotate, transposed
from msnav.survey.align.ground import Plots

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
_HELD_CUBE_M, _HELD_EVERY = 1.28, 8
_AGREES_M, _AGREES_SIGMAS = 0.01, 3.0  # a held-out match agrees within the two together
# A match: the number of its core, n, the source's own normal less n, z in m, R in m^2, the surface's RMS
# thickness in m, which is zero for a pole, and the factor on its weight that ``ground`` gives.
_MATCH = np.dtype("i8, 3f8, 3f8, f8, f8, f8, f8")
_MATCH.names = ("core", "normal", "tilt", "offset", "variance", "thickness", "trust")
# Where these begin in a section's row of sums: sum(w h' h), the same with the tilt in place of n,
# sum(w h' z), the sum of the robust weights, the votes of ``Plots.overgrown``, and the
# three counts of ``check.HeldOut``.
_INFORMATION, _TILT_INFORMATION, _GRADIENT, MATCHES, OVERGROWN, CHECKS, SUMS = 0, 36, 72, 78, 79, 80, 83
USED, HELD = 0, 1  # a section has a row for each


@dataclass(frozen=True, eq=False)
class Task:
    source: TileView
    references: list[TileView]
    levels: range
    first_section: int
    edges: Array  # (n - 1,) the times between this tile's sections
    covariances: Array  # (n, 6, 6) P in m^2: how far each section may yet be from its place
    slack_m: float  # a further sigma in all directions, which shrinks from stage to stage
    doubt_m: float  # how far open ground may have changed, whatever its matches say
    arm_m: float  # turns count as the shift that they cause this far away, so that all six are metres


@kernel
def _covariance(c: Array, u: Vec, v: Vec) -> float:
    """u' C v: the covariance between two directions."""
    return dot(u, (dot(take(c[0], 0), v), dot(take(c[1], 0), v), dot(take(c[2], 0), v)))


@kernel
def _find_matches(sources: Array, references: Array, radius: float, planar: Array, out: Array) -> int:
    """Fill ``out`` with up to two matches for each pair of neighbourhoods, and mark the planes among them.

    The normals are the thin axes of the pair's mean covariance. With s^2 a variance along n, and N a count,

        R = floor + (s_source - s_reference)^2 + s_mean^2 (1 / N_source + 1 / N_reference + uneven)

    where ``uneven`` grows with the distance between the two means within the surface.
    """
    pooled, axes, used, even = np.empty((3, 3)), np.empty((3, 3)), 0, radius * radius / 8.0
    for core in range(len(sources)):
        source, reference, own = sources[core], references[core], sources[core]["covariance"]
        if min(source["count"], reference["count"]) < _FEWEST_VOXELS:
            continue
        for i, j in np.ndindex(3, 3):
            pooled[i, j] = 0.5 * (own[i, j] + reference["covariance"][i, j])
        diagonalise(pooled, axes)
        apart, thin, wide, uneven = plus(take(reference["mean"], 0), take(source["mean"], 0), -1.0), 0, 0, 0.0
        directions = take(axes[0], 0), take(axes[1], 0), take(axes[2], 0)
        for i, axis in enumerate(directions):
            differs = abs(_covariance(own, axis, axis) - pooled[i, i])
            if pooled[i, i] + differs < _THIN * even:
                thin += 1
            elif pooled[i, i] - differs > _WIDE * even:
                wide, uneven = wide + 1, uneven + dot(axis, apart) ** 2 / even
        is_pole = thin == 2 and abs(axes[2, 2]) > _UPRIGHT and radius > _POLE_RADIUS_M
        if thin + wide < 3 or not (thin == 1 or is_pole):
            continue
        planar[core] = thin == 1
        floor = _NOISE_M**2 + (radius * (_POLE_NOISE if is_pole else _PLANE_NOISE)) ** 2
        sampling = 1.0 / source["count"] + 1.0 / reference["count"] + uneven + is_pole * _POLE_SIDES
        for i in range(thin):
            match, normal, variance, tilt = out[used], directions[i], pooled[i, i], (0.0, 0.0, 0.0)
            own_variance = max(_covariance(own, normal, normal), 0.0)
            mismatch = math.sqrt(own_variance) - math.sqrt(max(2.0 * variance - own_variance, 0.0))
            for j in range(thin, 3):  # the first-order change of an eigenvector
                angle = _covariance(own, normal, directions[j]) / (pooled[j, j] - variance)
                tilt = plus(tilt, directions[j], angle)
            store(match["normal"], 0, normal)
            store(match["tilt"], 0, tilt)
            match["core"], match["thickness"] = core, math.sqrt(max(variance, 0.0)) * planar[core]
            match["offset"], match["variance"] = dot(normal, apart), floor + mismatch**2 + variance * sampling
            used += dot(tilt, tilt) < _FARTHEST_TILT**2
    return used


@kernel
def _accumulate(
    matches: Array, arms: Array, sections: Array, held: Array, P: Array, slack: float, sums: Array
) -> None:
    """Add each match to its section's sums, with Geman and McClure's robust weight on its innovation:

    S = h P h' + R + slack^2,    w = trust (1 + z^2 / (gate^2 S))^-2 / (R + slack^2 / 10)
    """
    h, h_tilt = np.empty(6), np.empty(6)
    for match in matches:
        arm, section = take(arms[match["core"]], 0), sections[match["core"]]
        n, tilt, z, R = take(match["normal"], 0), take(match["tilt"], 0), match["offset"], match["variance"]
        for k in range(3):
            h[k], h[3 + k], h_tilt[k], h_tilt[3 + k] = n[k], cross(arm, n)[k], tilt[k], cross(arm, tilt)[k]
        S, total, covariance = R + slack * slack, sums[section, held[match["core"]]], P[section]
        for i in range(6):
            for j in range(6):
                S += h[i] * covariance[i, j] * h[j]
        robust = 1.0 / (1.0 + z**2 / (_GATE_SIGMAS**2 * S)) ** 2
        w = match["trust"] * robust / (R + 0.1 * slack * slack)
        for i in range(6):
            total[_GRADIENT + i] += w * h[i] * z
            for j in range(6):
                total[_INFORMATION + 6 * i + j] += w * h[i] * h[j]
                total[_TILT_INFORMATION + 6 * i + j] += w * h_tilt[i] * h_tilt[j]
        total[MATCHES] += robust


def _shadow_offsets(matches: Array, sources: Array, references: Array, arms: Array, radius: float) -> Array:
    """How many metres of each offset come from a shadow.

    A tilted scanner misses the ground behind each sleeper, and a run the other way misses it in front. What
    is missed lies low, so that cloud's mean is too high there, by as much as it is short of points.
    """
    ratios, cores = np.log(np.maximum(sources["weight"], 1e-9) / references["weight"]), matches["core"]
    rows = np.c_[sources["mean"][:, :3], ratios, sources["weight"] > 0]  # to be averaged as a time would be
    usual = neighbourhoods(rows[cores], rows, _USUAL_RADII * radius)["mean"][:, TIME]
    outward = -np.sign((matches["normal"] * arms[cores]).sum(axis=1))
    depths = _SHADOW_DEPTH * matches["thickness"] * (matches["thickness"] < _LOW_STEP * radius)
    return outward * depths * np.clip(ratios[cores] - usual, -0.5, 0.5)


def _match_level(task: Task, level: int, plots: Plots, sums: Array) -> None:
    source, radius = task.source, RADIUS_VOXELS * VOXELS_M[level]
    cores, margin = source.rows(max(level + 1, _FINEST_CORES)), radius + source.reach
    if not len(cores) or source.correction is None:
        return
    others = np.concatenate([view.rows(level, margin + view.reach) for view in task.references])
    references = neighbourhoods(cores, others, radius)
    shared = references["count"] >= _FEWEST_VOXELS
    sources = neighbourhoods(cores[shared], source.rows(level, margin), radius, _SAME_VISIT_S)
    references, seconds = references.compress(shared), sources["mean"][:, TIME]

    planar, matches = np.zeros(len(sources), bool), np.empty(2 * len(sources), _MATCH)
    matches = matches[: _find_matches(sources, references, radius, planar, matches)]
    sections = np.searchsorted(task.edges, seconds)
    stretches = (sections + task.first_section % _STRETCH_SECTIONS) // _STRETCH_SECTIONS
    dense = np.bincount(stretches, planar) >= _FEWEST_PLANES * np.bincount(stretches)
    matches = matches.compress(dense[stretches[matches["core"]]])

    places, before, after = (source.correction.places_at(seconds + step) for step in (0.0, -0.5, 0.5))
    arms, own = sources["mean"][:, :3] - places, matches["core"]
    matches["offset"] -= _shadow_offsets(matches, sources, references, arms, radius)
    numbers, weights = (
        plots.numbers(arms, after - before, stretches, radius),
        1.0 / (matches["variance"] + 0.1 * task.slack_m**2),
    )
    plots.compare_roughness(numbers, sources, references, radius)
    sums[:, USED, OVERGROWN] += np.bincount(sections, plots.overgrown(numbers), len(sums))
    matches["trust"], stable = plots.trust(
        numbers[own], arms[own], matches["normal"], matches["offset"], weights
    )

    cubes = np.floor(cores[shared, :3] / _HELD_CUBE_M).astype(int)
    held = (cubes @ (1, 3, 5) % _HELD_EVERY == 0).astype(int)
    _accumulate(matches, arms / task.arm_m, sections, held, task.covariances, task.slack_m, sums)
    checks = matches.compress(stable & (held[own] == HELD))
    own = checks["core"]
    np.add.at(
        sums[:, HELD, CHECKS:],
        sections[own],
        _agreement(checks, arms[own], source.correction.at(seconds[own])),
    )


def _agreement(matches: Array, arms: Array, corrections: Array) -> Array:
    """(n, 3): one, whether the match agrees without the (n, 6) correction, and whether it does with it."""
    moves = corrections[:, :3] + np.cross(corrections[:, 3:], arms)
    before = matches["offset"] + np.sum(matches["normal"] * moves, axis=1)
    bounds = _AGREES_M + _AGREES_SIGMAS * np.sqrt(matches["variance"])
    return np.c_[np.ones(len(matches)), np.abs(before) < bounds, np.abs(matches["offset"]) < bounds]


def match_tile(task: Task) -> Array:
    """(n, 2, SUMS) for the task's sections."""
    sums = np.zeros((len(task.covariances), 2, SUMS))
    plots = Plots(len(sums) // _STRETCH_SECTIONS + 2, task.doubt_m)
    for level in task.levels:
        _match_level(task, level, plots, sums)
    return sums


def normal_equations(sums: Array) -> tuple[Array, Array]:
    """The sections' (n, 6, 6) information matrices in 1/m^2, and their (n, 6) gradients in 1/m.

    Noise tilts the normals of a flat floor, which then seems to say something along the track. The two
    clouds' normals agree only in what is real. So with A the information of a stretch of sections, and T
    that which the tilts alone would give, each eigenvector of (A - T) u = agreement A u counts by its
    eigenvalue, and not at all if that is low.
    """
    matrices = sums[:, :_GRADIENT].reshape(-1, 2, 6, 6)
    A, T = convolve1d(matrices, np.ones(_STRETCH_SECTIONS + 1), axis=0).swapaxes(0, 1)
    weights = np.trace(A[:, :3, :3], axis1=1, axis2=2)[:, None, None]
    root = np.linalg.cholesky(A + (1e-3 + _LEAST_TILT**2 * weights) * np.eye(6))
    inverse = np.linalg.inv(root)
    agreement, axes = np.linalg.eigh(inverse @ (A - T) @ transposed(inverse))
    real, back = np.interp(agreement, _AGREEMENT, (0.0, 1.0)), transposed(axes) @ inverse
    half, whole = (root @ (axes * (share * agreement)[:, None]) @ back for share in (np.sqrt(real), real))
    return half @ matrices[:, 0] @ transposed(half), rotate(whole, sums[:, _GRADIENT:MATCHES])
