"""Rotations in batches: vectors are (n, 3) and matrices (n, 3, 3)."""

import numpy as np
from scipy.spatial.transform import Rotation

from msnav.geometry.arrays import Array

_SMALL_ANGLE = 1e-4  # below this the closed forms lose digits, and their limits are exact enough


def skew(vectors: Array) -> Array:
    out = np.zeros((*vectors.shape, 3))
    x, y, z = np.moveaxis(vectors, -1, 0)
    out[..., 2, 1], out[..., 0, 2], out[..., 1, 0] = x, y, z
    out[..., 1, 2], out[..., 2, 0], out[..., 0, 1] = -x, -y, -z
    return out


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


def rotate(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", matrices, vectors)


def unrotate(matrices: Array, vectors: Array) -> Array:
    return np.einsum("...ji,...j->...i", matrices, vectors)


def exp(vectors: Array) -> Array:
    return Rotation.from_rotvec(vectors).as_matrix()


def log(matrices: Array) -> Array:
    return Rotation.from_matrix(matrices).as_rotvec()


def nearest(matrices: Array) -> Array:
    """The nearest rotations. That to a sum of outer products a b' best turns each b onto its a."""
    left, _, right = np.linalg.svd(matrices)
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def right_jacobian(vectors: Array) -> Array:
    """J for which exp(v + e) = exp(v) exp(J e). That of -v is the left Jacobian."""
    angle, cross = _angles(vectors), skew(vectors)
    first = 2.0 * (np.sin(0.5 * angle) / angle) ** 2
    return np.eye(3) - first * cross + (angle - np.sin(angle)) / angle**3 * (cross @ cross)


def inverse_right_jacobian(vectors: Array) -> Array:
    angle, cross = _angles(vectors), skew(vectors)
    second = (1.0 - 0.5 * angle / np.tan(0.5 * angle)) / angle**2
    return np.eye(3) + 0.5 * cross + second * (cross @ cross)


def _angles(vectors: Array) -> Array:
    return np.maximum(np.linalg.norm(vectors, axis=-1), _SMALL_ANGLE)[..., None, None]
