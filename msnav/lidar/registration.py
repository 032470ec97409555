"""Trimmed, robust point-to-plane ICP of a scan's patches against the map.

A pose correction is a shift, then a turn about the body's origin, both in the axes of the map.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.algebra import cross
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.pose import Pose
from msnav.lidar.patches import Patches
from msnav.lidar.surfels import SurfelMap

MAX_ITERATIONS = 16
KERNEL_SIGMAS = 2.5  # the robust kernel's final width, in each residual's own standard deviation
TRIM = 1.5  # kernel widths beyond which a pair is dropped
MIN_SLACK, MAX_SLACK = 0.05, 1.0  # m added to the first kernel for the prediction's error; it then shrinks
START_SLACK = 0.3  # m by which a start that is given may be off
SHRINK, SLOW_SHRINK, WIDE_SLACK = 0.4, 0.7, 0.12  # a wide kernel shrinks slowly, or the fit would stick
LEVER = 20.0  # m: the range at which a turn is compared with a shift
CONVERGED = 1e-3  # m
REMATCH = 0.05  # m moved, after which pairs are sought again
MIN_FACING = 0.15  # a normal's part along a weak direction is noise below this
WEAK_SHARE = 0.1  # of all information on position, under which a direction is weak


@dataclass(frozen=True, slots=True, eq=False)
class Match:
    pose: Pose  # map from body
    information: Array  # (6, 6) from the scan alone, as if its pairs were independent
    pull: Array  # (6,) that information times the correction that the scan alone makes to the prediction
    leak: Array  # (6, 3) how the normal equations would change with a shift along the weak directions
    directions: Array  # (3, 3) rows: the principal directions of position, weakest first
    jacobians: Array  # (k, 6) of each patch's residual
    residuals: Array  # (k,) m; NaN where a patch has no surfel
    weights: Array  # (k,) 1/m2; zero where it has none or was trimmed
    slots: Array  # (k,) each patch's surfel in the map
    silenced: Array  # (k,) bool: its surfel has yet to stand still, or faces a direction that was ignored


def register(
    patches: Patches,
    surfels: SurfelMap,
    predicted: Pose,
    covariance: Array,
    start: Pose | None = None,
    ignored: Array | None = None,
) -> Match:
    """Find the pose. The prediction and its (6, 6) covariance hold the directions that the scan leaves free.

    It begins at ``start`` if one is given. The scan has no say in the ``ignored`` directions (rows).
    """
    prior = np.linalg.inv(covariance)
    variances = covariance.diagonal()
    shift = 3.0 * math.sqrt(variances[:3].max())
    slack = math.hypot(
        shift if start is None else min(shift, START_SLACK), 3.0 * LEVER * math.sqrt(variances[3:].max())
    )
    slack = min(max(slack, MIN_SLACK), MAX_SLACK if ignored is None else START_SLACK)
    pose, moved = start or predicted, math.inf
    muted = 0 if ignored is None else len(ignored)
    if ignored is not None:
        prior[:3, :3] += ignored.T @ ignored / CONVERGED**2
        pose = Pose(
            pose.rotation, pose.translation + ignored @ (predicted.translation - pose.translation) @ ignored
        )
    jacobians, (residuals, weights) = np.empty((len(patches), 6)), np.empty((2, len(patches)))
    for _ in range(MAX_ITERATIONS):
        if moved > REMATCH:
            (slots, planes), moved = surfels.nearest(patches, pose, slack), 0.0
            if ignored is not None:
                planes[np.linalg.norm(planes[:, :3] @ ignored.T, axis=1) >= MIN_FACING, 4] = np.inf
        scatter = _weigh(patches.points, planes, pose.rotation, pose.translation, slack, residuals, weights)
        strengths, vectors = np.linalg.eigh(scatter)
        directions = vectors.T.copy()
        weak = directions[: max(np.count_nonzero(strengths < WEAK_SHARE * strengths.sum()), muted)]
        information, gradient, leak = _linearize(
            patches.points, planes, pose.rotation, weak, muted, residuals, weights, jacobians
        )
        correction = difference(pose, predicted)
        step = -np.linalg.solve(information + prior, gradient + prior @ correction)
        pose = Pose(rotations.from_rotvec(step[3:]) @ pose.rotation, pose.translation + step[:3])
        size = math.sqrt(step[:3] @ step[:3] + LEVER**2 * (step[3:] @ step[3:]))
        if size < CONVERGED and slack < MIN_SLACK:
            break
        moved, slack = (
            moved + size,
            max((SLOW_SHRINK if slack > WIDE_SLACK else SHRINK) * slack, min(slack, size)),
        )
    return Match(
        pose,
        information,
        information @ correction - gradient,
        leak,
        directions,
        jacobians,
        residuals,
        weights,
        slots,
        (slots >= 0) & (planes[:, 4] == np.inf),
    )


def difference(pose: Pose, reference: Pose) -> Array:
    """The correction (6,) that takes ``reference`` to ``pose``."""
    turn = rotations.to_rotvec(pose.rotation @ reference.rotation.T)
    return np.concatenate((pose.translation - reference.translation, turn))


@kernel
def _rotate(rotation: Array, points: Array, i: int) -> tuple[float, float, float]:
    x, y, z = points[i, 0], points[i, 1], points[i, 2]
    return (
        rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2] * z,
        rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2] * z,
        rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2] * z,
    )


@kernel
def _weigh(
    points: Array,
    planes: Array,
    rotation: Array,
    shift: Array,
    slack: float,
    residuals: Array,
    weights: Array,
) -> Array:
    """Residuals and their trimmed Geman-McClure weights. Returns the weighted scatter of the normals."""
    scatter = np.zeros((3, 3))
    for i in range(len(points)):
        residuals[i], weights[i] = np.nan, 0.0
        variance = planes[i, 4]
        if variance == np.inf:
            continue
        x, y, z = _rotate(rotation, points, i)
        normal = (planes[i, 0], planes[i, 1], planes[i, 2])
        residual = (
            normal[0] * (x + shift[0])
            + normal[1] * (y + shift[1])
            + normal[2] * (z + shift[2])
            - planes[i, 3]
        )
        residuals[i] = residual
        ratio = residual * residual / (KERNEL_SIGMAS**2 * variance + slack * slack)
        if ratio < TRIM**2:
            weights[i] = weight = 1.0 / (variance * (1.0 + ratio) ** 2)
            for row in range(3):
                for column in range(3):
                    scatter[row, column] += weight * normal[row] * normal[column]
    return scatter


@kernel
def _linearize(
    points: Array,
    planes: Array,
    rotation: Array,
    weak: Array,
    muted: int,
    residuals: Array,
    weights: Array,
    jacobians: Array,
) -> tuple[Array, Array, Array]:
    """The normal equations. Only surfaces that really face a weak direction may speak about it.

    Otherwise the noise in thousands of normals on a tunnel's walls adds up to a false grip along the tunnel.
    None may speak about the first ``muted`` ones.
    """
    information, gradient, leak = np.zeros((6, 6)), np.zeros(6), np.zeros((6, 3))
    for i in range(len(points)):
        a, b, c = planes[i, 0], planes[i, 1], planes[i, 2]
        for k in range(len(weak)):
            facing = a * weak[k, 0] + b * weak[k, 1] + c * weak[k, 2]
            facing = facing if abs(facing) < MIN_FACING or k < muted else 0.0
            a, b, c = a - facing * weak[k, 0], b - facing * weak[k, 1], c - facing * weak[k, 2]
        jacobian = (a, b, c, *cross(_rotate(rotation, points, i), (a, b, c)))
        for row in range(6):
            jacobians[i, row] = jacobian[row]
        if weights[i] > 0.0:
            removed = (planes[i, 0] - a, planes[i, 1] - b, planes[i, 2] - c)
            for row in range(6):
                weighted = weights[i] * jacobian[row]
                gradient[row] += weighted * residuals[i]
                for column in range(6):
                    information[row, column] += weighted * jacobian[column]
                for axis in range(3):
                    leak[row, axis] += weighted * removed[axis]
    return information, gradient, leak
