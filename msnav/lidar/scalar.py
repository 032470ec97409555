"""Scalar helpers for the per-point kernels: no allocation, no LAPACK, and no branch that stops SIMD."""

import math

import numpy as np

from msnav.geometry.compiled import kernel

Triple = tuple[float, float, float]

f32 = np.float32


@kernel
def fast_atan2(y: np.float32, x: np.float32) -> np.float32:
    """atan2 in float32, good to 0.005 degrees."""
    ax, ay = abs(x), abs(y)
    t = min(ax, ay) / (max(ax, ay) + f32(1e-20))
    s = t * t
    angle = t * (f32(0.9992150) + s * (f32(-0.3211819) + s * (f32(0.1462766) - s * f32(0.0389929))))
    angle = f32(math.pi / 2) - angle if ay > ax else angle
    angle = f32(math.pi) - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def thinnest_axis(xx: float, xy: float, xz: float, yy: float, yz: float, zz: float, guess: Triple) -> Triple:
    """The unit eigenvector of a covariance's smallest eigenvalue, on the side of ``guess``.

    Inverse iteration with the adjugate. It is exact for a flat cloud, and near the guess for a round one.
    """
    a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
    x, y, z = guess
    for _ in range(3):
        x, y, z = a * x + b * y + c * z, b * x + d * y + e * z, c * x + e * y + f * z
    length = math.sqrt(x * x + y * y + z * z)
    if not length > 0.0:
        return guess
    return x / length, y / length, z / length
