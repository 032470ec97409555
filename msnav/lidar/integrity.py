"""How far a registered pose can be trusted: its covariance, and whether it is valid at all."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.features import STRUCTURAL, VERTICAL, Shapes
from msnav.lidar.patches import Patches
from msnav.lidar.registration import Match

TIGHT_SIGMA = 0.04  # m: along a surface's normal, and across a pole
LOOSE_SIGMA = 3.5  # m: across a surface, and along a pole
UNSEEN_SIGMAS = np.repeat((35.0, 2.0), 3)  # m/s and rad/s: what is said of a direction that nothing shows
GROUND_SECTORS = 16  # each counts as one surface
FACES = 6
MIN_PATCHES = 2  # for a face of a cluster to count
FACING = 0.5  # the cosine at which a surface counts as a witness of a direction
MOVABLE_WITNESS = 0.2  # what a cluster that could be a vehicle counts for
CORRELATION = 4.0  # on the variance of the fit: neighbouring patches share their errors
MIN_TURN_SIGMA = 1e-4  # rad

MIN_MATCHED = 30
MIN_OVERLAP = 0.3
MAX_RMSE = 0.1  # m

COUNT, NORMAL, SCORE = 0, 1, 4  # columns of the sums over each face


@dataclass(frozen=True, slots=True, eq=False)
class Assessment:
    feature_covariance: Array  # (3, 3) of the position, in map axes, from the clusters' shapes alone
    fit_covariance: Array  # (6, 6) of the pose, from the registration's conditioning and residuals
    witnesses: Array  # (3,) how many faces fix each of the match's directions
    rmse: float  # m, of the matched patches
    overlap: float  # the share of the patches that were matched
    matched: int

    @property
    def valid(self) -> bool:
        return self.matched >= MIN_MATCHED and self.overlap >= MIN_OVERLAP and self.rmse <= MAX_RMSE

    def covariance(self, earlier: Array | None = None) -> Array:
        """(6, 6) of the pose, or of the step from a pose with the covariance ``earlier``.

        The position's block is the features' covariance, widened in each direction where the fit's is wider.
        """
        total = self.fit_covariance.copy() if earlier is None else self.fit_covariance + earlier
        excess, axes = np.linalg.eigh(self.feature_covariance - total[:3, :3])
        total[:3, :3] += (axes * np.maximum(excess, 0.0)) @ axes.T
        return total


def assess(match: Match, patches: Patches, shapes: Shapes, dt: float) -> Assessment:
    """Judge a match. Each flat side of a cluster is one witness, however many points it has."""
    faces = np.zeros((len(shapes.kinds) * FACES + GROUND_SECTORS, SCORE + 6))
    matched, squares = _sum_faces(
        patches.points,
        patches.clusters,
        match.directions,
        match.jacobians,
        match.residuals,
        match.weights,
        faces,
    )
    features, scatter, witnesses = np.zeros((3, 3)), np.zeros((6, 6)), np.zeros(3)
    axes = shapes.axes @ match.pose.rotation.T
    _weigh_faces(faces, shapes.kinds, axes, shapes.movable, match.directions, features, scatter, witnesses)
    unseen = np.diag((UNSEEN_SIGMAS * dt) ** -2.0)
    inverse = np.linalg.inv(match.information / CORRELATION + unseen)
    fit = inverse + inverse @ scatter @ inverse / CORRELATION**2  # the sandwich: faces that disagree widen it
    fit[3:, 3:] += MIN_TURN_SIGMA**2 * np.eye(3)
    rmse = math.sqrt(squares / matched) if matched else math.inf
    overlap = matched / max(len(patches), 1)
    return Assessment(np.linalg.inv(features + unseen[:3, :3]), fit, witnesses, rmse, overlap, matched)


@kernel
def _sum_faces(
    points: Array,
    clusters: Array,
    directions: Array,
    jacobians: Array,
    residuals: Array,
    weights: Array,
    faces: Array,
) -> tuple[int, float]:
    """Sum the matched patches by cluster and facing. Returns their number and their squared residuals."""
    matched, squares = 0, 0.0
    for i in range(len(points)):
        if weights[i] == 0.0:
            continue
        matched, squares = matched + 1, squares + residuals[i] ** 2
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        sector = (x > 0) + 2 * (y > 0) + 4 * (abs(x) > abs(y)) + 8 * (x * x + y * y + z * z > 150.0)
        face, best = len(faces) - GROUND_SECTORS + sector, -1.0
        for k in range(3 if clusters[i] >= 0 else 0):
            facing = 0.0
            for axis in range(3):
                facing += jacobians[i, axis] * directions[k, axis]
            if abs(facing) > best:
                face, best = FACES * clusters[i] + 2 * k + (facing > 0.0), abs(facing)
        faces[face, COUNT] += 1.0
        for axis in range(3):
            faces[face, NORMAL + axis] += jacobians[i, axis]
        for row in range(6):
            faces[face, SCORE + row] += weights[i] * residuals[i] * jacobians[i, row]
    return matched, squares


@kernel
def _weigh_faces(
    faces: Array,
    kinds: Array,
    axes: Array,
    movable: Array,
    directions: Array,
    features: Array,
    scatter: Array,
    witnesses: Array,
) -> None:
    """Add up the faces' information on position, the scatter of their pulls, and the witnesses."""
    tight, loose, last_pole = TIGHT_SIGMA**-2, LOOSE_SIGMA**-2, -1
    for face in range(len(faces)):
        count, k = faces[face, COUNT], face // FACES
        for row in range(6 if count else 0):
            for column in range(6):
                scatter[row, column] += faces[face, SCORE + row] * faces[face, SCORE + column]
        if count < MIN_PATCHES:
            continue
        normal = (
            faces[face, NORMAL] / count,
            faces[face, NORMAL + 1] / count,
            faces[face, NORMAL + 2] / count,
        )
        kind = kinds[k] if k < len(kinds) else STRUCTURAL
        for row in range(3):
            facing = (
                normal[0] * directions[row, 0]
                + normal[1] * directions[row, 1]
                + normal[2] * directions[row, 2]
            )
            if abs(facing) > FACING:
                witnesses[row] += MOVABLE_WITNESS if k < len(kinds) and movable[k] else 1.0
            for column in range(3):
                if kind == STRUCTURAL:
                    features[row, column] += (
                        loose * (row == column) + (tight - loose) * normal[row] * normal[column]
                    )
                elif kind == VERTICAL and k != last_pole:
                    features[row, column] += (
                        tight * (row == column) + (loose - tight) * axes[k, row] * axes[k, column]
                    )
        last_pole = k
