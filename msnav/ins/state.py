"""Where each inertial quantity sits in a state vector.

Position, velocity and attitude are in ``map``; the attitude is stored as a rotation vector. Errors use the
same places. An error is truth minus estimate, and for the attitude ``true = exp(error) @ estimate``.
"""

import numpy as np

from msnav.geometry import rotations, wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins.alignment import level

POSITION, VELOCITY, ATTITUDE, ACCEL_BIAS, GYRO_BIAS, ACCEL_SCALE, GYRO_SCALE = range(0, 21, 3)
INERTIAL_SIZE = 21

# A state may go on with the cross-axis terms C, for which reading = diag(1 + scale) (I + C) truth + bias.
# The accelerometers define the body's axes, so their C is symmetric.
ACCEL_CROSS = 21  # (3) xy, xz, yz
GYRO_CROSS = 24  # (6) xy, xz, yx, yz, zx, zy
FULL_SIZE = 30

# Beside the state, the mechanization keeps a short average of the recent motion.
RATE = 0  # corrected angular rate, body axes
ACCELERATION = 3  # over the ground, `map` axes
ROUGHNESS = 6  # noise density squared that the samples' own scatter implies: gyro, then accelerometer
STEADY = 12  # corrected angular rate and specific force with most vibration smoothed away
AGITATION = 18  # mean squares over the last seconds: angular rate, then acceleration, in level axes
RECENT_SIZE = 24

_NOWHERE = LocalFrame(np.pi / 4, 0.0, 0.0)


def make_state(pose: Pose, velocity: Array, size: int = INERTIAL_SIZE) -> Array:
    state = np.zeros(size)
    state[:9] = *pose.translation, *velocity, *rotations.to_rotvec(pose.rotation)
    return state


def pose_of(state: Array) -> Pose:
    return Pose(rotations.from_rotvec(state[ATTITUDE : ATTITUDE + 3]), state[:3].copy())


def make_earth(frame: LocalFrame | None, near: Array | None = None, up: Array | None = None) -> Array:
    """``map`` as the kernels take it: ECEF origin, quaternion to ECEF, and the Earth's rate.

    With no known place, gravity is that of 45 degrees of latitude and the Earth does not turn. The
    ground is then level at ``near``, or square to ``up`` there.
    """
    pose = (frame or _NOWHERE).ecef_from_local
    if frame is None and near is not None:
        tilt = np.eye(3) if up is None else level(up)
        pose = pose @ Pose(tilt, -tilt @ near)
    return np.array((*pose.translation, *pose.quaternion, wgs84.EARTH_RATE if frame else 0.0))
