"""Point-to-plane registration of two submaps' surfels, with its covariance and the evidence for it.

For a source surfel at p and its partner at q, with their mean normal n, all in the target's frame:

    r = n . (p - q)        dr = ((p - c) x n) . turn + n . shift

where c is the source's origin. Covariances are 6x6 of the turn and then the shift, in the source's own
axes, which is GTSAM's convention.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial import cKDTree

from msnav.cloud.moments import neighbourhoods, principal_axes
from msnav.cloud.voxels import thin
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

UNSEEN_M = 100.0  # the sigma of a direction that no surface shows
_FEWEST_POINTS, _FLATNESS, _BREADTH = 6, 0.2, 0.15  # the last two: of the second spread, and of the radius
_MOST_SURFELS = 1200  # of the source, both of the level ones and of the upright ones
_UPRIGHT = 0.7  # the greatest z of such a normal
_STAGES = ((3.0, 1.0), (2.0, 0.4), (1.5, 0.15), (1.0, 0.06), (1.0, 0.04))  # reach and robust scale, in radii
_STEPS = 4  # in each stage, with the same partners
_FIT = 0.1  # radii, within which a surfel fits
_WEAKEST = 2e-3  # of the surfels must face a direction; noise in the normals gives less
_INDEPENDENT = 60  # surfels at most: they share the errors of the poses that placed them


class Surfels(NamedTuple):
    points: Array  # (n, 3)
    normals: Array  # (n, 3), toward the sensor


class Alignment(NamedTuple):
    target_from_source: Pose
    covariance: Array  # (6, 6)
    overlap: float  # the share of the source's upright surfels that fit
    agreement: float  # the same, of those that have a partner
    unseen: int  # directions


def find_surfels(points: Array, radius_m: float, path: Array) -> Surfels:
    """The flat neighbourhoods of (n, 3) points, about a radius apart, as seen from (m, 3) ``path``."""
    rows = np.column_stack((points, np.zeros(len(points)), np.ones(len(points))))
    near = neighbourhoods(thin(rows, radius_m), rows, radius_m)
    near = near[near["count"] >= _FEWEST_POINTS]
    spreads, axes = principal_axes(near["covariance"])
    flat = (spreads[:, 0] < _FLATNESS * spreads[:, 1]) & (spreads[:, 1] > _BREADTH * radius_m)
    centres, normals = near["mean"][flat, :3], axes[flat, 0]
    toward = path[cKDTree(path).query(centres)[1]] - centres
    return Surfels(centres, normals * np.copysign(1.0, np.sum(normals * toward, axis=1))[:, None])


def align(source: Surfels, target: Surfels, guess: Pose, radius_m: float) -> Alignment | None:
    """From a guess that is good to about two radii. None if too little matches."""
    upright = np.abs(source.normals[:, 2]) < _UPRIGHT
    chosen = np.concatenate([_some(np.flatnonzero(kind)) for kind in (upright, ~upright)])
    if min(len(chosen), len(target.points)) < _INDEPENDENT:
        return None
    points, normals, upright, pose = source.points[chosen], source.normals[chosen], upright[chosen], guess
    lever = float(np.sqrt(np.mean(np.sum(points**2, axis=1))))  # makes turns comparable with shifts
    # A partner is near in place and in the way that it faces.
    tree = cKDTree(np.c_[target.points, 2.0 * radius_m * target.normals], balanced_tree=False)
    for reach, scale in _STAGES:
        sought = np.c_[pose.apply(points), 2.0 * radius_m * normals @ pose.rotation.T]
        distances, partners = tree.query(sought, distance_upper_bound=reach * radius_m)
        paired = np.isfinite(distances)
        if paired.sum() < _INDEPENDENT:
            return None
        own = Surfels(points[paired], normals[paired])
        theirs = Surfels(target.points[partners[paired]], target.normals[partners[paired]])
        for _ in range(_STEPS):
            residuals, jacobian = _linearised(own, theirs, pose, lever)
            weights = (1.0 + (residuals / (scale * radius_m)) ** 2) ** -2  # Geman and McClure's
            strengths, directions = np.linalg.eigh((jacobian.T * weights) @ jacobian / weights.sum())
            seen = strengths > _WEAKEST
            inverse = (directions[:, seen] / strengths[seen]) @ directions[:, seen].T
            step = -inverse @ (jacobian.T @ (weights * residuals)) / weights.sum()
            pose = Pose(rotations.from_rotvec(step[:3] / lever) @ pose.rotation, pose.translation + step[3:])
    fits = np.abs(residuals) < _FIT * radius_m
    if fits.sum() < _INDEPENDENT:
        return None
    covariance = inverse * max(np.mean(residuals[fits] ** 2), 1e-6) / _INDEPENDENT
    covariance += UNSEEN_M**2 * directions[:, ~seen] @ directions[:, ~seen].T
    to_source = block_diag(pose.rotation.T / lever, pose.rotation.T)
    fitting = (fits & upright[paired]).sum()
    overlap, agreement = (float(fitting / max(kind.sum(), 1)) for kind in (upright, upright[paired]))
    return Alignment(pose, to_source @ covariance @ to_source.T, overlap, agreement, int((~seen).sum()))


def _some(rows: Array) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_SURFELS)).astype(int)]


def _linearised(own: Surfels, theirs: Surfels, pose: Pose, lever: float) -> tuple[Array, Array]:
    arms, normals = own.points @ pose.rotation.T, own.normals @ pose.rotation.T + theirs.normals
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-6)
    residuals = np.sum(normals * (arms + pose.translation - theirs.points), axis=1)
    return residuals, np.c_[np.cross(arms, normals) / lever, normals]
