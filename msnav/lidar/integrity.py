"""How far a registered pose can be trusted: its covariance, and whether it is valid at all.

The covariance is measured from the residuals r of the fit. With each patch's Jacobian J and weight w, and
H = sum(w J J'), it is H^-1 S H^-1. Neighbouring patches share their errors, so S sums over blocks, each a
tile of the scene with one facing:

    S = (sum(g g') + p H) / 4 + 1.5 b sum(h h')     g = sum(w r J) and h = sum(sqrt(w) J) over a block

The first term is the cluster-robust "sandwich" estimator. It cannot see the error of a block
that fixes a direction alone, as the fit absorbs it. The others give every patch and every block the variances
p and b that the patches of their facing show, in units of the nominal variance 1 / w. The part of b that
lasts from the scan before, such as a curved road under flat surfels, is left out, as it cancels in a step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry.algebra import dot, take
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block
from msnav.lidar.patches import Patches
from msnav.lidar.registration import Match

UNSEEN_SIGMAS = np.repeat((35.0, 2.0), 3)  # m/s and rad/s: what is said of a direction that nothing shows
SEEN_SIGMAS = np.repeat((0.3, 0.02), 3)  # m and rad: a fit that is no better shows nothing
ALL_SEEN = 0.02  # of a direction that is unseen; less is left out
LEAST_SIGMAS = np.repeat((1e-4, 2e-5), 3)  # m and rad
PRIOR_PATCHES = 3.0  # with the prior variance, that go into p
PRIOR_SHARED = 0.5  # b of no block; it falls with the square of their number
# Calibrated on simulated and real scans. The first two terms of S measure one thing, about half of which is
# the map's error and cancels in a step. Blocks also share errors with each other, which the fit absorbs.
OWN_WEIGHT, SHARED_WEIGHT = 0.25, 1.5
TILE = 3.0  # m in a street
BLOCKS = 512  # in a hash table; two that collide count as one
SLANT = 0.55  # of a normal along an axis of the body, from which its block faces that way
MAX_LASTING = 0.9  # the share of b that may be found to last
GROUND_SECTORS = 16  # each counts as one face
NEAR_GROUND = 12.0  # m; the sectors are eight within this range and eight beyond
FACES = 6
MIN_PATCHES = 2  # for a face to count
FULL_FACE = 6  # patches; a fixed face with fewer counts as that share of a witness
FACING = 0.5  # the cosine at which a surface counts as a witness of a direction

MAX_CHANCE_WITNESSES, MAX_CHANCE_SHARE = (
    4,
    0.2,
)  # so many faces, and this share of patches, may match by chance

MIN_MATCHED = 30
MIN_OVERLAP = 0.3
MIN_NEW_VIEW = (
    0.1,
    0.85,
)  # or this overlap, if this share of the patches that the map has anything for match
MAX_RMSE = 0.1  # m

COUNT, NORMAL, MOVABLE, FACE_COLUMNS = 0, 1, 4, 5  # columns of the sums over a face
RESIDUAL, SQUARES, PULL, LEVERAGE, BLOCK_COLUMNS = 1, 2, 3, 9, 15  # and over a block, after COUNT


@dataclass(frozen=True, slots=True, eq=False)
class FitQuality:
    """Matrices are (6, 6) in map axes: position, then attitude."""

    correction: Array  # (6,) of the prediction, by the scan alone
    covariance: Array  # of that correction
    information: Array  # its inverse, but zero in the directions that nothing shows
    map_information: Array  # the same against the map, which shares the errors along those directions
    unseen: Array  # nearly the projection onto those directions
    witnesses: Array  # (3, 2) faces that fix each of the match's directions: of fixed and of movable things
    unmatched_landmarks: int  # fixed clusters that face the weakest direction, while few are matched
    rmse: float  # m, of the matched patches, by their weights
    overlap: float  # the share of the patches that were matched
    matched: int
    block_means: Array  # (BLOCKS,) of the residuals, in nominal sigmas
    mapped: int  # patches with a surfel near

    @property
    def valid(self) -> bool:
        new_view = self.overlap >= MIN_NEW_VIEW[0] and self.matched >= MIN_NEW_VIEW[1] * self.mapped
        return (
            self.matched >= MIN_MATCHED
            and (self.overlap >= MIN_OVERLAP or new_view)
            and self.rmse <= MAX_RMSE
        )


def assess(match: Match, patches: Patches, dt: float, earlier: FitQuality | None = None) -> FitQuality:
    """Judge a match. Each side of a cluster (a face) is one witness, however many points it has."""
    sides = np.empty(len(patches), np.int64)
    _assign_sides(match.jacobians, match.directions, sides)
    faces = np.zeros((GROUND_SECTORS + FACES * (patches.clusters.max() + 2), FACE_COLUMNS))
    witnesses, scatter = np.zeros((3, 2)), np.zeros((6, 6))
    _sum_faces(
        patches.points, patches.clusters, patches.movable, sides, match.jacobians, match.weights, faces
    )
    _count_witnesses(faces, match.directions, witnesses)
    blocks, tiles = np.zeros((3, BLOCKS, BLOCK_COLUMNS)), patches.points / (TILE * patches.scale)
    H, matched = np.zeros((3, 6, 6)), int(np.count_nonzero(match.weights))
    squares = _sum_blocks(
        tiles, patches.normals, sides, match.jacobians, match.residuals, match.weights, blocks, H
    )
    prior = math.sqrt(squares / max(matched, 1))  # half-way, by ratio, between the nominal and the whole scan
    for k in range(3):
        _add_scatter(
            blocks[k], np.zeros(BLOCKS) if earlier is None else earlier.block_means, H[k], prior, scatter
        )

    floor = np.diag((UNSEEN_SIGMAS * dt) ** -2.0)
    inverse = np.linalg.inv(match.information + floor)
    fit = inverse @ (scatter + floor) @ inverse + np.diag(LEAST_SIGMAS**2)
    nominal = fit + inverse
    unseen = np.linalg.solve(nominal + np.diag(SEEN_SIGMAS**2), nominal)
    information = seen = np.linalg.inv(fit) - floor
    if unseen.trace() < ALL_SEEN:
        unseen = np.zeros((6, 6))
    else:  # an error along such a direction carries into the others: in a bend of a tunnel, into the heading
        forward = np.eye(6) - (np.eye(6) - unseen) @ inverse @ match.leak @ unseen[:3]
        back = np.linalg.inv(forward)
        fit, information = forward @ fit @ forward.T, back.T @ seen @ back
    return FitQuality(
        correction=inverse @ match.pull,
        covariance=fit,
        information=information,
        map_information=seen,
        unseen=unseen,
        witnesses=witnesses,
        unmatched_landmarks=_unmatched_landmarks(patches, match, witnesses[0]),
        rmse=math.sqrt(squares / match.weights.sum()) if matched else math.inf,
        overlap=matched / max(int(np.count_nonzero(~match.silenced)), 1),
        matched=matched,
        block_means=blocks[..., RESIDUAL].sum(axis=0) / np.maximum(blocks[..., COUNT].sum(axis=0), 1.0),
        mapped=int(np.count_nonzero((match.slots >= 0) & ~match.silenced)),
    )


def _unmatched_landmarks(patches: Patches, match: Match, witnesses: Array) -> int:
    if witnesses.sum() > MAX_CHANCE_WITNESSES:
        return 0
    facing = np.abs(patches.normals @ (match.directions[0] @ match.pose.rotation)) > FACING
    facing &= ~patches.movable & (patches.clusters >= 0)
    clusters = patches.clusters[facing]
    if np.count_nonzero(match.weights[facing]) > MAX_CHANCE_SHARE * len(clusters):
        return 0
    return int(np.count_nonzero(np.bincount(clusters) >= 2 * MIN_PATCHES))


@kernel
def _assign_sides(jacobians: Array, directions: Array, sides: Array) -> None:
    """Which of the three directions each patch faces most, and which way."""
    for i in range(len(sides)):
        side, best = 0, -1.0
        for k in range(3):
            facing = dot(take(jacobians[i], 0), take(directions[k], 0))
            side += (2 * k + (facing > 0.0) - side) * (abs(facing) > best)
            best = max(best, abs(facing))
        sides[i] = side


@kernel
def _sum_faces(
    points: Array,
    clusters: Array,
    movable: Array,
    sides: Array,
    jacobians: Array,
    weights: Array,
    faces: Array,
) -> None:
    """The ground's sectors come first, then the specks, as one cluster, and then the clusters."""
    for i in range(len(points)):
        if weights[i] > 0.0:
            face = GROUND_SECTORS + FACES * (clusters[i] + 1) + sides[i]
            if clusters[i] < 0 and not movable[i]:
                x, y, z = take(points[i], 0)
                face = (
                    (x > 0)
                    + 2 * (y > 0)
                    + 4 * (abs(x) > abs(y))
                    + 8 * (x * x + y * y + z * z > NEAR_GROUND**2)
                )
            faces[face, COUNT] += 1.0
            faces[face, MOVABLE] = movable[i]
            for axis in range(3):
                faces[face, NORMAL + axis] += jacobians[i, axis]


@kernel
def _count_witnesses(faces: Array, directions: Array, witnesses: Array) -> None:
    for face in faces:
        for k in range(3 if face[COUNT] >= MIN_PATCHES else 0):
            if abs(dot(take(face, NORMAL), take(directions[k], 0))) > FACING * face[COUNT]:
                witnesses[k, int(face[MOVABLE])] += (
                    1.0 if face[MOVABLE] else min(face[COUNT] / FULL_FACE, 1.0)
                )


@kernel
def _sum_blocks(
    tiles: Array,
    normals: Array,
    sides: Array,
    jacobians: Array,
    residuals: Array,
    weights: Array,
    blocks: Array,
    H: Array,
) -> float:
    """Sum the blocks and H apart for each direction that patches face. Returns sum(w r^2)."""
    squares = 0.0
    for i in range(len(tiles)):
        if weights[i] > 0.0:
            a, b, c = take(normals[i], 0)
            key = (
                (2 * (a > SLANT) + (a < -SLANT))
                + 3 * (2 * (b > SLANT) + (b < -SLANT))
                + 9 * (2 * (c > SLANT) + (c < -SLANT))
            )
            k, root = np.uint32(sides[i] // 2), math.sqrt(weights[i])
            for axis in range(3):
                key = 1021 * key + math.floor(tiles[i, axis] + 0.5)
            at = np.uint32((key * 40503 >> 4) & (BLOCKS - 1))
            squares += weights[i] * residuals[i] ** 2
            blocks[k, at, COUNT] += 1.0
            blocks[k, at, RESIDUAL] += root * residuals[i]
            blocks[k, at, SQUARES] += weights[i] * residuals[i] ** 2
            for row in range(6):
                weighted = weights[i] * jacobians[i, row]
                blocks[k, at, PULL + row] += weighted * residuals[i]
                blocks[k, at, LEVERAGE + row] += root * jacobians[i, row]
                for column in range(6):
                    H[k, row, column] += weighted * jacobians[i, column]
    return squares


@kernel
def _add_scatter(blocks: Array, earlier: Array, H: Array, prior: float, S: Array) -> None:
    """Add the part of S from the patches that face one direction. The priors count where they are few."""
    count = filled = squares = means = lasting = 0.0
    for k in range(len(blocks)):
        if blocks[k, COUNT]:
            count, filled, squares = count + blocks[k, COUNT], filled + 1.0, squares + blocks[k, SQUARES]
            means += blocks[k, RESIDUAL] ** 2 / blocks[k, COUNT]
            lasting += blocks[k, RESIDUAL] * earlier[k]
    prior += (1.0 - prior) * math.exp(-count / FULL_FACE)
    p = (squares + prior * PRIOR_PATCHES) / (count + PRIOR_PATCHES)
    shared = max(means - filled * p, 0.0)
    shared -= min(max(lasting, 0.0), MAX_LASTING * shared)
    b = SHARED_WEIGHT * shared / max(count - filled, 1.0) + prior * PRIOR_SHARED / (filled + 1.0) ** 2
    add_block(S, 0, 0, H, OWN_WEIGHT * p)
    for k in range(len(blocks)):
        if blocks[k, COUNT]:
            g, h = blocks[k, PULL : PULL + 6], blocks[k, LEVERAGE : LEVERAGE + 6]
            for row in range(6):
                for column in range(6):
                    S[row, column] += OWN_WEIGHT * g[row] * g[column] + b * h[row] * h[column]
