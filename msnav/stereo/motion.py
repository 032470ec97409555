"""The camera's motion from tracked landmarks: a consensus first, then a small bundle adjustment.

Everything is in the frame of the second newest pair, which every track has seen. With that pose held, the
newest pose's covariance is that of the step. Landmarks are x/z, y/z and 1/z; see ``Rig``.
"""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np

from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.stereo.offset import TERMS, Offset
from msnav.stereo.rectify import Rig

CONSENSUS_PIXELS = 2.0
CONSENSUS_ROUNDS = 200
MIN_DISPARITY = 0.2  # px: further points are placed at this disparity for the consensus
ROBUST_PIXELS = 0.5  # the scale of the Cauchy loss
INLIER_PIXELS = 1.5
ITERATIONS = 3
DAMPING = 1e-3  # holds an old camera that no track reaches any more
MIN_DEPTH_RATIO = 0.05  # a landmark cannot come this much nearer within the window and still be tracked


@dataclass(frozen=True, eq=False)
class Adjusted:
    cameras: list[Pose]  # each camera from the held one, oldest first
    inliers: Array  # (n,) bool
    covariance: Array  # (6, 6) of the newest camera's shift and turn, if all pixel errors were independent
    offset: Offset


def predict(rig: Rig, views: Array, camera: Pose) -> Array:
    """Where views of the held camera would appear in another."""
    landmarks = rig.landmarks(views)
    scaled = (
        landmarks[:, :2] @ camera.rotation[:, :2].T
        + camera.rotation[:, 2]
        + landmarks[:, 2:] * camera.translation
    )
    return rig.views(np.c_[scaled[:, :2], landmarks[:, 2]] / np.maximum(scaled[:, 2:], MIN_DEPTH_RATIO))


def agreeing(rig: Rig, before: Array, after: Array, camera: Pose) -> Array:
    return np.linalg.norm(predict(rig, before, camera) - after, axis=1) < CONSENSUS_PIXELS


def consensus(rig: Rig, before: Array, after: Array) -> Pose | None:
    """The new camera from the held one, by RANSAC on minimal samples of at least six views."""
    landmarks = rig.landmarks(np.c_[before[:, :2], np.maximum(before[:, 2], MIN_DISPARITY)])
    points = np.c_[landmarks[:, :2], np.ones(len(before))] / landmarks[:, 2:]
    matrix = np.array([[rig.focal, 0.0, rig.centre_x], [0.0, rig.focal, rig.centre_y], [0.0, 0.0, 1.0]])
    pixels = np.ascontiguousarray(after[:, :2])
    found, turn, shift, inliers = cv2.solvePnPRansac(
        points,
        pixels,
        matrix,
        None,
        None,
        None,
        False,
        CONSENSUS_ROUNDS,
        CONSENSUS_PIXELS,
        0.999,
        None,
        cv2.SOLVEPNP_AP3P,
    )
    if not found or inliers is None or not np.isfinite([turn, shift]).all():
        return None
    chosen = np.asarray(inliers, int).ravel()
    # OpenCV ends with a linear fit, which the distant points spoil.
    turn, shift = cv2.solvePnPRefineLM(points[chosen], pixels[chosen], matrix, None, turn, shift)
    return Pose(rotations.from_rotvec(turn.ravel()), shift.ravel())


def adjust(rig: Rig, views: Array, cameras: list[Pose], offset: Offset) -> Adjusted | None:
    """Gauss-Newton on cameras, landmarks and the disparity offset.

    ``views`` is (n, cameras, 3), as measured, with NaN before a track began.
    """
    seen = np.isfinite(views[:, :, 0])
    views = np.nan_to_num(views)
    landmarks = rig.landmarks(offset.corrected(rig, views[:, -2]))
    free = [k for k in range(len(cameras)) if k != len(cameras) - 2]
    cameras, terms, by_offset = list(cameras), offset.terms, -Offset.basis(rig, views)
    for _ in range(ITERATIONS):
        projected, by_landmark, by_camera = _project(rig, landmarks, cameras)
        residuals = (views - projected) * seen[:, :, None]
        residuals[:, :, 2] -= seen * (by_offset @ terms)
        squared = np.einsum("nki,nki->nk", residuals, residuals)
        weights = seen / (1.0 + squared / ROBUST_PIXELS**2)
        by_shared = _side_by_side(by_camera, free, by_offset)
        try:
            steps, moves, covariance = _solve(residuals, weights, by_landmark, by_shared, offset, terms)
        except np.linalg.LinAlgError:
            return None
        landmarks += moves
        terms = terms + steps[-TERMS:]
        for k, step in zip(free, steps[:-TERMS].reshape(-1, 6), strict=True):
            cameras[k] = Pose(rotations.from_rotvec(step[3:]), step[:3]) @ cameras[k]
    variance = (weights * squared).sum() / max(3 * seen.sum() - landmarks.size - steps.size, 1)
    if not np.isfinite(variance * covariance).all():
        return None
    newest = slice(-6 - TERMS, -TERMS)
    learned = offset.updated(terms, covariance[-TERMS:, -TERMS:])
    return Adjusted(
        cameras, squared.max(axis=1) < INLIER_PIXELS**2, variance * covariance[newest, newest], learned
    )


def _project(rig: Rig, landmarks: Array, cameras: list[Pose]) -> tuple[Array, Array, Array]:
    """Views (n, k, 3), and their derivatives by the landmark (n, k, 3, 3) and by the camera (n, k, 3, 6)."""
    # `scaled` is the point in a camera over its depth in the held one, which is linear in the landmark.
    linear = np.array([np.c_[c.rotation[:, :2], c.translation] for c in cameras])
    constant = np.array([c.rotation[:, 2] for c in cameras])
    scaled = (landmarks @ linear.reshape(-1, 3).T).reshape(len(landmarks), -1, 3) + constant
    ratio = 1.0 / np.maximum(scaled[:, :, 2], MIN_DEPTH_RATIO)
    local = scaled * ratio[:, :, None]
    local[:, :, 2] = landmarks[:, 2:] * ratio
    units = rig.focal * np.array([[1.0], [1.0], [rig.baseline]])
    direct = linear.copy()
    direct[:, 2] = (0.0, 0.0, 1.0)
    by_landmark = (direct - local[..., None] * linear[:, None, 2]) * ratio[:, :, None, None]
    x, y, w = np.moveaxis(local, 2, 0)
    zero = np.zeros_like(x)
    by_camera = np.array(
        [
            [w, zero, -x * w, -x * y, 1.0 + x * x, -y],
            [zero, w, -y * w, -1.0 - y * y, x * y, x],
            [zero, zero, -w * w, -y * w, x * w, zero],
        ]
    ).transpose(2, 3, 0, 1)
    return rig.views(local), by_landmark * units, by_camera * units


def _side_by_side(by_camera: Array, free: list[int], by_offset: Array) -> Array:
    """(n, k, 3, m) derivatives by all that the landmarks share: each free camera, then the offset."""
    shared = np.zeros((*by_camera.shape[:3], 6 * len(free) + TERMS))
    for i, k in enumerate(free):
        shared[:, k, :, 6 * i : 6 * i + 6] = by_camera[:, k]
    shared[:, :, 2, -TERMS:] = by_offset
    return shared


def _solve(
    residuals: Array, weights: Array, by_landmark: Array, by_shared: Array, prior: Offset, terms: Array
) -> tuple[Array, Array, Array]:
    """One step with the landmarks eliminated: shared steps, landmark moves, and the shared covariance."""
    count, unknowns = len(weights), by_shared.shape[3]
    root = np.sqrt(weights)[:, :, None]
    e = (residuals * root).reshape(count, -1, 1)
    a = (by_landmark * root[..., None]).reshape(count, -1, 3)
    b = (by_shared * root[..., None]).reshape(count, -1, unknowns)
    at = np.ascontiguousarray(a.transpose(0, 2, 1))
    spread = np.linalg.inv(at @ a) @ at
    coupling, own = spread @ b, spread @ e
    reduced = (b - a @ coupling).reshape(-1, unknowns)
    information, gradient = reduced.T @ reduced + DAMPING * np.eye(unknowns), reduced.T @ e.ravel()
    information[-TERMS:, -TERMS:] += prior.information
    gradient[-TERMS:] += prior.information @ (prior.terms - terms)
    covariance = np.linalg.inv(information)
    steps = covariance @ gradient
    return steps, own[:, :, 0] - coupling @ steps, covariance
