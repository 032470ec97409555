"""Point-to-plane registration of oriented points against a map, and what the fit does and does not show.

A pose's error is a shift and a turn about its own origin, both in the map's axes. A point at ``arm`` from
that origin, on a surfel with centre c and normal n, has

    residual = n . (origin + arm - c)        Jacobian = (n, arm x n)

The pose moves only along directions that enough surfaces face. Along the others it stays at its guess.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msnav.cloud.store import VOXELS_M
from msnav.geometry import rotations
from msnav.geometry.algebra import cross, dot, plus, store, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.surfels import CENTRE, NORMAL, THICKNESS

POINT_SIGMA_M, RAY_SIGMA = 0.02, 1e-3  # of a point across its surface, and more for each metre of range
INDEPENDENT_POINTS = 100  # neighbouring points err alike, so a scan counts for no more than this
MIN_WITNESSES = 8.0  # matched points that a direction must move off their surfaces, for it to be seen
WITNESS_COSINE = 0.4  # between that motion and the normals of both the point and its surfel
MIN_FACING = 20  # points that must face a direction for their matched share to mean something
FACING_COSINE = 0.8
UNDECIDED = 0.1  # the weight of a point that is neither matched nor stray
NEAR = 2.0  # voxels within which a point has a surfel
ON_SURFACE = 0.4  # voxels within which it then counts as matched
_STEPS = 2  # of Gauss-Newton for each search for neighbours

_AZIMUTHS = np.arange(8) * math.pi / 8
DIRECTIONS = np.vstack((np.column_stack((np.cos(_AZIMUTHS), np.sin(_AZIMUTHS), np.zeros(8))), (0, 0, 1)))


class OrientedPoints(NamedTuple):
    points: Array  # (n, 3)
    normals: Array  # (n, 3) unit, toward the sensor

    def moved(self, pose: Pose) -> OrientedPoints:
        return OrientedPoints(pose.apply(self.points), self.normals @ pose.rotation.T)

    def select(self, which: Array | slice) -> OrientedPoints:
        return OrientedPoints(self.points[which], self.normals[which])

    def at_most(self, count: int) -> OrientedPoints:
        """An even sample."""
        size = len(self.points)
        return self if size <= count else self.select(np.arange(count) * size // count)


@dataclass(frozen=True, slots=True, eq=False)
class MapFit:
    pose: Pose
    information: Array  # (6, 6); zero along what is not seen
    seen: int  # the number of independent directions that are
    matched: Array  # (n,) bool
    stray: Array  # (n,) bool: in what the map holds to be empty space
    facing: Array  # (n, len(DIRECTIONS)) bool

    @property
    def share(self) -> float:
        """The matched share of the points that face one way, for the worst way.

        The ground and the two sides of a street fit in many places. What faces along it fits in one.
        Points that are neither matched nor stray lie on detail too fine for a surfel, and count little.
        """
        weights = np.where(self.matched | self.stray, 1.0, UNDECIDED)
        matched, counts = np.array((self.matched, weights)) @ self.facing
        enough = counts >= MIN_FACING
        return float((matched[enough] / counts[enough]).min()) if enough.any() else 0.0


def register(
    cloud: OrientedPoints, prior: PriorMap, level: int, guess: Pose, reaches: Sequence[float]
) -> MapFit:
    """One search for neighbours at each of ``reaches``, in voxels. The last should be ``NEAR``."""
    pose, voxel = guess, VOXELS_M[level]
    lever = max(math.sqrt(np.square(cloud.points).sum() / max(len(cloud.points), 1)), 1.0)
    units = np.repeat((1.0, 1.0 / lever), 3)  # a turn is measured by how far it moves a typical point
    residuals, normal, gradient = np.empty(len(cloud.points)), np.empty((6, 6)), np.empty(6)
    for reach in reaches:
        placed = cloud.moved(pose)
        found = prior.nearest(level, *placed, reach * voxel)
        tolerance = ON_SURFACE * voxel * (reach / NEAR) ** 1.5
        for step in range(_STEPS):
            arms = cloud.points @ pose.rotation.T
            _accumulate(arms, pose.translation, found, tolerance, residuals, normal, gradient)
            if step == 0:
                axes = units * np.linalg.eigh(normal * np.outer(units, units))[1].T
                witnesses = _count_witnesses(arms, placed.normals, found, residuals, 2.0 * tolerance, axes)
                axes = axes[witnesses >= MIN_WITNESSES]
            shift = np.linalg.solve(axes @ normal @ axes.T, -axes @ gradient) @ axes
            pose = Pose(rotations.from_rotvec(shift[3:]) @ pose.rotation, pose.translation + shift[:3])
    matched = np.abs(residuals) < ON_SURFACE * voxel
    keep = axes.T @ axes / units**2  # projects an error onto what is seen
    information = keep.T @ normal @ keep * min(INDEPENDENT_POINTS / max(matched.sum(), 1), 1.0)
    stray = ~matched
    stray[stray] = ~prior.is_occupied(level, pose.apply(cloud.points[stray]))
    facing = np.abs(placed.normals @ DIRECTIONS.T) > FACING_COSINE
    return MapFit(pose, information, len(axes), matched, stray, facing)


@kernel
def _accumulate(
    arms: Array,
    origin: Array,
    found: Array,
    tolerance: float,
    residuals: Array,
    normal: Array,
    gradient: Array,
) -> None:
    """The normal equations, with Geman and McClure's weights. With no surfel, a residual is infinite."""
    normal[:], gradient[:], row = 0.0, 0.0, np.empty(6)
    for k in range(len(arms)):
        n, arm = take(found[k], NORMAL), take(arms[k], 0)
        if dot(n, n) == 0.0:
            residuals[k] = math.inf
            continue
        residuals[k] = dot(n, plus(plus(take(origin, 0), take(found[k], CENTRE), -1.0), arm, 1.0))
        variance = POINT_SIGMA_M**2 + RAY_SIGMA**2 * dot(arm, arm) + found[k, THICKNESS] ** 2
        weight = 1.0 / (variance * (1.0 + (residuals[k] / tolerance) ** 2) ** 2)
        store(row, 0, n)
        store(row, 3, cross(arm, n))
        for i in range(6):
            gradient[i] += weight * row[i] * residuals[k]
            for j in range(6):
                normal[i, j] += weight * row[i] * row[j]


@kernel
def _count_witnesses(
    arms: Array, normals: Array, found: Array, residuals: Array, tolerance: float, axes: Array
) -> Array:
    """For each of the (6, 6) rows. Noise tilts one normal toward a direction, but seldom both."""
    counts = np.zeros(len(axes))
    for k in range(len(arms)):
        if abs(residuals[k]) < tolerance:
            for i in range(len(axes)):
                motion = plus(take(axes[i], 0), cross(take(axes[i], 3), take(arms[k], 0)), 1.0)
                across = min(abs(dot(motion, take(normals[k], 0))), abs(dot(motion, take(found[k], NORMAL))))
                counts[i] += across**2 > WITNESS_COSINE**2 * max(dot(motion, motion), 0.1)
    return counts
