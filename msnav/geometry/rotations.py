"""Single rotations as 3x3 matrices; ``so3`` and SciPy's ``Rotation`` serve for batches.

Quaternions are x, y, z, w. Roll, pitch and yaw are about the fixed x, y and z axes, in that order.
These functions are plain Python that Numba can also compile: see ``compiled``.
"""

import math

import numpy as np

from msnav.geometry.algebra import Quat, exp, log
from msnav.geometry.arrays import Array


def skew(v: Array) -> Array:
    """The matrix for which ``skew(v) @ w == cross(v, w)``."""
    return np.array(((0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)))


def from_quaternion(q: Array | Quat) -> Array:
    """The matrix of a quaternion of any non-zero length."""
    x, y, z, w = float(q[0]), float(q[1]), float(q[2]), float(q[3])
    s = 2.0 / (x * x + y * y + z * z + w * w)
    return np.array(
        (
            (1.0 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w)),
            (s * (x * y + z * w), 1.0 - s * (x * x + z * z), s * (y * z - x * w)),
            (s * (x * z - y * w), s * (y * z + x * w), 1.0 - s * (x * x + y * y)),
        )
    )


def _unit_quaternion(r: Array) -> Quat:
    xx, xy, xz = float(r[0, 0]), float(r[0, 1]), float(r[0, 2])
    yx, yy, yz = float(r[1, 0]), float(r[1, 1]), float(r[1, 2])
    zx, zy, zz = float(r[2, 0]), float(r[2, 1]), float(r[2, 2])
    if xx + yy + zz > 0.0:
        x, y, z, w = zy - yz, xz - zx, yx - xy, 1.0 + xx + yy + zz
    elif xx >= yy and xx >= zz:
        x, y, z, w = 1.0 + xx - yy - zz, xy + yx, xz + zx, zy - yz
    elif yy >= zz:
        x, y, z, w = xy + yx, 1.0 - xx + yy - zz, yz + zy, xz - zx
    else:
        x, y, z, w = xz + zx, yz + zy, 1.0 - xx - yy + zz, yx - xy
    s = math.copysign(1.0 / math.sqrt(x * x + y * y + z * z + w * w), w)
    return x * s, y * s, z * s, w * s


def to_quaternion(r: Array) -> Array:
    """The unit quaternion with w >= 0, from whichever pivot is best conditioned."""
    return np.array(_unit_quaternion(r))


def from_rotvec(v: Array) -> Array:
    return from_quaternion(exp((float(v[0]), float(v[1]), float(v[2]))))


def to_rotvec(r: Array) -> Array:
    """With an angle of at most pi."""
    return np.array(log(_unit_quaternion(r)))


def from_rpy(roll: float, pitch: float, yaw: float) -> Array:
    sr, cr, sp, cp = math.sin(roll), math.cos(roll), math.sin(pitch), math.cos(pitch)
    sy, cy = math.sin(yaw), math.cos(yaw)
    return np.array(
        (
            (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr),
            (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr),
            (-sp, cp * sr, cp * cr),
        )
    )


def to_rpy(r: Array) -> Array:
    """Roll, pitch and yaw. At a pitch of 90 degrees, where they are not unique, roll is zero."""
    level = math.hypot(r[0, 0], r[1, 0])
    pitch = math.atan2(-r[2, 0], level)
    if level < 1e-8:
        return np.array((0.0, pitch, math.atan2(-r[0, 1], r[1, 1])))
    return np.array((math.atan2(r[2, 1], r[2, 2]), pitch, math.atan2(r[1, 0], r[0, 0])))
