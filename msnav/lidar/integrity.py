"""How far a registered pose can be trusted: its covariance, and whether it is valid at all.

The features' covariances of 4 cm and 3.5 m, their combination and the protection level of three sigma are
those of the paper on the Extended SIMSS (Universitaet der Bundeswehr Muenchen).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.algebra import dot, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.features import STRUCTURAL, VERTICAL, Shapes
from msnav.lidar.patches import Patches
from msnav.lidar.registration import Match

TIGHT_SIGMA = 0.04  # m: along a surface's normal, and across a pole
LOOSE_SIGMA = 3.5  # m: across a surface, and along a pole
UNSEEN_SIGMAS = np.repeat((35.0, 2.0), 3)  # m/s and rad/s: what is said of a direction that nothing shows
SEEN_SIGMAS = np.repeat((0.3, 0.02), 3)  # m and rad: a fit that is no better shows nothing
TILE = 5.0  # m; a larger face counts as one surface for each tile that it reaches
GROUND_SECTORS = 16  # each counts as one face
NEAR_GROUND = 12.0  # m; the sectors are eight within this range and eight beyond
FACES = 6
MIN_PATCHES = 2  # for a face or a surface to count
FACING = 0.5  # the cosine at which a surface counts as a witness of a direction
CORRELATION = 4.0  # on the variance of the fit: neighbouring patches share their errors
MIN_TURN_SIGMA = 1e-4  # rad

MIN_MATCHED = 30
MIN_OVERLAP = 0.3
MAX_RMSE = 0.1  # m

COUNT, NORMAL, PULL = 0, 1, 4  # columns of the sums over a face or a surface


@dataclass(frozen=True, slots=True, eq=False)
class FitQuality:
    feature_covariance: Array  # (3, 3) of the position, in map axes, from the clusters' shapes alone
    fit_covariance: Array  # (6, 6) of the pose, from the registration's conditioning and residuals
    information: Array  # (6, 6) its inverse, but zero in the directions that nothing shows
    unseen: Array  # (6, 6) nearly the projection onto those directions
    witnesses: Array  # (3, 2) faces that fix each of the match's directions: of fixed and of movable things
    unmatched_landmarks: int  # fixed clusters that face the weakest direction, while none is matched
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


def assess(match: Match, patches: Patches, shapes: Shapes, dt: float) -> FitQuality:
    """Judge a match. Each side of a cluster (a face) is one witness, however many points it has."""
    faces = np.empty(len(patches), np.int64)
    sums = np.zeros((len(shapes.kinds) * FACES + GROUND_SECTORS, PULL + 6))
    _assign_faces(patches.points, patches.clusters, match.directions, match.jacobians, len(sums), faces)
    matched, squares = _sum_faces(faces, match.jacobians, match.residuals, match.weights, sums)
    scatter, witnesses = np.zeros((6, 6)), np.zeros((3, 2))
    _hear_witnesses(sums, shapes.movable, match.directions, scatter, witnesses)

    floor = np.diag((UNSEEN_SIGMAS * dt) ** -2.0)
    fit, information, unseen = _fit_covariance(match, scatter, floor)
    return FitQuality(
        feature_covariance=np.linalg.inv(_feature_information(match, patches, shapes, faces) + floor[:3, :3]),
        fit_covariance=fit,
        information=information,
        unseen=unseen,
        witnesses=witnesses,
        unmatched_landmarks=0 if witnesses[0].any() else _fixed_clusters_facing(patches, match),
        rmse=math.sqrt(squares / matched) if matched else math.inf,
        overlap=matched / max(len(patches), 1),
        matched=matched,
    )


def shape_information(normals: Array, axes: Array) -> Array:
    """The summed inverse covariances of surfaces with these unit normals and poles with these axes."""
    tight, loose = TIGHT_SIGMA**-2, LOOSE_SIGMA**-2
    everywhere = (loose * len(normals) + tight * len(axes)) * np.eye(3)
    return everywhere + (tight - loose) * (normals.T @ normals - axes.T @ axes)


def _fit_covariance(match: Match, scatter: Array, floor: Array) -> tuple[Array, Array, Array]:
    """The covariance, the information and the unseen directions, as in ``FitQuality``."""
    inverse = np.linalg.inv(match.information + CORRELATION * floor)
    fit = CORRELATION * inverse + inverse @ scatter @ inverse  # the sandwich: faces that disagree widen it
    fit[3:, 3:] += MIN_TURN_SIGMA**2 * np.eye(3)
    unseen = np.linalg.solve(fit + np.diag(SEEN_SIGMAS**2), fit)
    # An error along an unseen direction carries into the others: in a bend of a tunnel, into the heading.
    carry = (np.eye(6) - unseen) @ inverse @ match.leak @ unseen[:3]
    forward, back = np.eye(6) - carry, np.linalg.inv(np.eye(6) - carry)
    return forward @ fit @ forward.T, back.T @ (np.linalg.inv(fit) - floor) @ back, unseen


def _fixed_clusters_facing(patches: Patches, match: Match) -> int:
    facing = np.abs(patches.normals @ (match.directions[0] @ match.pose.rotation)) > FACING
    clusters = patches.clusters[facing & ~patches.movable & (patches.clusters >= 0)]
    return int(np.count_nonzero(np.bincount(clusters) >= 2 * MIN_PATCHES))


def _feature_information(match: Match, patches: Patches, shapes: Shapes, faces: Array) -> Array:
    """From the matched ground, structural clusters and vertical clusters, in map axes."""
    size = 1 << (len(patches) + 1).bit_length()
    surfaces, hits = np.zeros((size, PULL)), np.zeros(len(shapes.kinds), np.int64)
    count = _sum_surfaces(
        patches.points,
        patches.clusters,
        shapes.kinds,
        faces,
        match.jacobians,
        match.weights,
        np.full((size, 2), -1),
        surfaces,
        hits,
    )
    normals = surfaces[:count][surfaces[:count, COUNT] >= MIN_PATCHES, NORMAL:]
    normals /= np.sqrt((normals * normals).sum(axis=1, keepdims=True)) + 1e-12
    poles = (shapes.kinds == VERTICAL) & (hits >= MIN_PATCHES)
    return shape_information(normals, shapes.axes[poles] @ match.pose.rotation.T)


@kernel
def _assign_faces(
    points: Array, clusters: Array, directions: Array, jacobians: Array, total: int, faces: Array
) -> None:
    for i in range(len(points)):
        x, y, z = take(points[i], 0)
        sector = (x > 0) + 2 * (y > 0) + 4 * (abs(x) > abs(y)) + 8 * (x * x + y * y + z * z > NEAR_GROUND**2)
        side, best = 0, -1.0
        for k in range(3):
            facing = dot(take(jacobians[i], 0), take(directions[k], 0))
            side += (2 * k + (facing > 0.0) - side) * (abs(facing) > best)
            best = max(best, abs(facing))
        faces[i] = FACES * clusters[i] + side if clusters[i] >= 0 else total - GROUND_SECTORS + sector


@kernel
def _sum_faces(
    faces: Array, jacobians: Array, residuals: Array, weights: Array, sums: Array
) -> tuple[int, float]:
    """Also returns the number of matched patches and the sum of their squared residuals."""
    matched, squares = 0, 0.0
    for i in range(len(faces)):
        if weights[i] > 0.0:
            matched, squares, face = matched + 1, squares + residuals[i] ** 2, np.uint32(faces[i])
            sums[face, COUNT] += 1.0
            for axis in range(3):
                sums[face, NORMAL + axis] += jacobians[i, axis]
            for row in range(6):
                sums[face, PULL + row] += weights[i] * residuals[i] * jacobians[i, row]
    return matched, squares


@kernel
def _hear_witnesses(sums: Array, movable: Array, directions: Array, scatter: Array, witnesses: Array) -> None:
    """Add up the scatter of the faces' pulls on the pose, and the faces that look along each direction."""
    for face in range(len(sums)):
        count, cluster = sums[face, COUNT], face // FACES
        for row in range(6 if count else 0):
            for column in range(6):
                scatter[row, column] += sums[face, PULL + row] * sums[face, PULL + column]
        for k in range(3 if count >= MIN_PATCHES else 0):
            if abs(dot(take(sums[face], NORMAL), take(directions[k], 0))) > FACING * count:
                witnesses[k, int(cluster < len(movable) and movable[cluster])] += 1.0


@kernel
def _sum_surfaces(
    points: Array,
    clusters: Array,
    kinds: Array,
    faces: Array,
    jacobians: Array,
    weights: Array,
    table: Array,
    surfaces: Array,
    hits: Array,
) -> int:
    """Sum the normals by face and tile, through a hash ``table``, and count each cluster's matches."""
    count = 0
    for i in range(len(points)):
        if weights[i] > 0.0 and clusters[i] >= 0:
            hits[clusters[i]] += 1
        if weights[i] == 0.0 or (clusters[i] >= 0 and kinds[clusters[i]] != STRUCTURAL):
            continue
        key = faces[i] + GROUND_SECTORS if clusters[i] >= 0 else 0
        for axis in range(3):
            key = 1021 * key + (np.int64(np.floor(points[i, axis] / TILE + 0.5)) & 255)
        at = (key * 40503 >> 4) & (len(table) - 1)
        while table[at, 0] != key and table[at, 0] >= 0:
            at = (at + 1) & (len(table) - 1)
        if table[at, 0] < 0:
            table[at, 0], table[at, 1], count = key, count, count + 1
        surfaces[table[at, 1], COUNT] += 1.0
        for axis in range(3):
            surfaces[table[at, 1], NORMAL + axis] += jacobians[i, axis]
    return count
