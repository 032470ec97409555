"""The position covariance of the paper on the Extended SIMSS, for ``lidar.covariance: features``.

Each matched surface and pole has a fixed covariance, and R is the inverse of the sum of their inverses.
"""

from __future__ import annotations

import numpy as np

from msnav.geometry.arrays import Array
from msnav.lidar.features import STRUCTURAL, VERTICAL, Shapes
from msnav.lidar.patches import Patches
from msnav.lidar.registration import Match

TIGHT_SIGMA = 0.04  # m: along a surface's normal, and across a pole
LOOSE_SIGMA = 3.5  # m: across a surface, and along a pole
TILE = 5.0  # m; a larger face counts as one surface for each tile that it reaches
MIN_PATCHES = 2  # for a surface or a pole to count


def shape_information(normals: Array, axes: Array) -> Array:
    """The summed inverse covariances of surfaces with these unit normals and poles with these axes."""
    tight, loose = TIGHT_SIGMA**-2, LOOSE_SIGMA**-2
    everywhere = (loose * len(normals) + tight * len(axes)) * np.eye(3)
    return everywhere + (tight - loose) * (normals.T @ normals - axes.T @ axes)


def widened_to_features(covariance: Array, match: Match, patches: Patches, shapes: Shapes) -> Array:
    """A (3, 3) covariance in map axes, widened in each direction where the features' is wider."""
    clusters, matched = patches.clusters, match.weights > 0.0
    flat = matched & np.where(
        clusters < 0, ~patches.movable, np.append(shapes.kinds, 0)[clusters] == STRUCTURAL
    )
    normals = match.jacobians[flat, :3]
    facing = normals @ match.directions.T
    sides = np.column_stack((facing, -facing)).argmax(axis=1) * (clusters[flat] >= 0)
    keys = np.column_stack((clusters[flat], sides, np.rint(patches.points[flat] / TILE)))
    _, surfaces, counts = np.unique(
        keys @ 1024.0 ** np.arange(4, -1, -1), return_inverse=True, return_counts=True
    )
    sums = np.column_stack([np.bincount(surfaces, part, len(counts)) for part in normals.T])[
        counts >= MIN_PATCHES
    ]
    hits = np.bincount(clusters[matched & (clusters >= 0)], minlength=len(shapes.kinds))
    poles = shapes.axes[(shapes.kinds == VERTICAL) & (hits >= MIN_PATCHES)] @ match.pose.rotation.T
    information = shape_information(sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-12), poles)
    excess, axes = np.linalg.eigh(np.linalg.inv(information + LOOSE_SIGMA**-2 * np.eye(3)) - covariance)
    return covariance + (axes * np.maximum(excess, 0.0)) @ axes.T
