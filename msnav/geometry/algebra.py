"""Vectors and quaternions (x, y, z, w) as tuples, which a kernel handles without allocating.

This is the project's one cross product and one exponential map. It is plain Python that Numba also compiles.
"""

import math

from msnav.geometry.arrays import Array

Vec = tuple[float, float, float]
Quat = tuple[float, float, float, float]


def take(values: Array, first: int) -> Vec:
    return values[first], values[first + 1], values[first + 2]


def store(values: Array, first: int, v: Vec) -> None:
    values[first], values[first + 1], values[first + 2] = v


def times(a: Vec, factor: float) -> Vec:
    return a[0] * factor, a[1] * factor, a[2] * factor


def plus(a: Vec, b: Vec, factor: float) -> Vec:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


def dot(a: Vec, b: Vec) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def cross(a: Vec | Array, b: Vec | Array) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def exp(v: Vec) -> Quat:
    """The unit quaternion of a rotation vector."""
    angle = math.sqrt(v[0] * v[0] + v[1] * v[1] + v[2] * v[2])
    s = math.sin(0.5 * angle) / angle if angle > 1e-9 else 0.5
    return v[0] * s, v[1] * s, v[2] * s, math.cos(0.5 * angle)


def log(q: Quat) -> Vec:
    """The rotation vector of a unit quaternion, with an angle of at most pi."""
    sine = math.sqrt(q[0] * q[0] + q[1] * q[1] + q[2] * q[2])
    factor = 2.0 * math.atan2(sine, abs(q[3])) / sine if sine > 1e-12 else 2.0
    return times((q[0], q[1], q[2]), math.copysign(factor, q[3]))


def inverse(q: Quat) -> Quat:
    return -q[0], -q[1], -q[2], q[3]


def compose(a: Quat, b: Quat) -> Quat:
    """The Hamilton product: rotate by b, then by a."""
    u, v = (a[0], a[1], a[2]), (b[0], b[1], b[2])
    x, y, z = plus(plus(cross(u, v), v, a[3]), u, b[3])
    return x, y, z, a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


def rotate(q: Quat, v: Vec) -> Vec:
    axis = (q[0], q[1], q[2])
    twice = times(cross(axis, v), 2.0)
    return plus(plus(v, twice, q[3]), cross(axis, twice), 1.0)
