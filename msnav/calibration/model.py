"""What the IMU predicts of a sensor's steps over one segment of a few seconds, and the derivatives.

In the segment's gyro frame, s seconds after its first sample, the sensor is at

    X = P + v s + g s^2 / 2 + Q l        g = -|g| U z

with the lever arm l, the starting velocity v, and the rotation U from a level frame. Q and P are taken at
the sensor's stamp plus its clock offset. With H the attitude half-way through a step, and R the mounting:

    H R turn  = H log(Q0' Q1)            for an odometry
    H R shift = (1 + scale) (X1 - X0)
    U shift   = X1 - X0                  for an antenna
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.calibration.inertial import ACCEL_BIAS, GYRO_BIAS, IMU_ERRORS, GyroFrame
from msnav.calibration.path import SensorPath
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.survey.adjust.factors.inertial import ImuSeries

# The unknowns: those that all segments share, then a segment's own. R and U are rotation vectors.
ROTATION, LEVER, CLOCK, SCALE, GRAVITY = slice(0, 3), slice(3, 6), slice(6, 7), 7, 8
IMU = slice(9, 9 + IMU_ERRORS)
SHARED = IMU.stop
VELOCITY, LEVEL, GYRO_WANDER, ACCEL_WANDER = (slice(SHARED + k, SHARED + k + 3) for k in (0, 3, 6, 9))
UNKNOWNS = ACCEL_WANDER.stop

_RATE_SPAN = 0.03  # s. The clock's derivative takes the mean rate over it, so that vibration does not count


@dataclass(frozen=True, eq=False)
class Segment:
    path: SensorPath
    imu: ImuSeries


@dataclass(frozen=True, eq=False)
class StepErrors:
    """In the gyro frame. The first index is the shift, then the turn if the sensor has an attitude."""

    residuals: Array  # (1 or 2, n, 3) measured less predicted
    axes: Array  # (n, 3, 3) gyro frame from the axes in which the steps are given
    jacobian: Array  # (1 or 2, n, 3, UNKNOWNS) of the prediction; zero unless it was asked for


def moved(unknowns: Array, change: Array) -> Array:
    """Rows of unknowns plus a change, which turns R about the body's axes and U about the gyro frame's."""
    result = unknowns + change
    for part in (ROTATION, LEVEL):
        result[..., part] = so3.log(so3.exp(change[..., part]) @ so3.exp(unknowns[..., part]))
    return result


def gyro_frame(segment: Segment, x: Array) -> GyroFrame:
    errors = x[IMU].copy()
    errors[GYRO_BIAS] += x[GYRO_WANDER]
    errors[ACCEL_BIAS] += x[ACCEL_WANDER]
    return GyroFrame(segment.imu, errors)


def compare(segment: Segment, x: Array, derivatives: bool = True) -> StepErrors:
    path, frame = segment.path, gyro_frame(segment, x)
    times, level = path.times + x[CLOCK], rotations.from_rotvec(x[LEVEL])
    s, gravity = (times - segment.imu.times[0])[:, None], -(STANDARD_GRAVITY + x[GRAVITY]) * level[:, 2]
    attitudes, (velocities, places) = frame.attitudes(times), frame.motion(times)
    arms, stretch = attitudes @ x[LEVER], 1.0 + x[SCALE]
    shifts = np.diff(places + x[VELOCITY] * s + 0.5 * gravity * s**2 + arms, axis=0)
    turns = so3.log(attitudes[1:] @ so3.transposed(attitudes[:-1]))
    halfway = so3.exp(0.5 * turns) @ attitudes[:-1]
    if path.attitudes is None:
        axes = np.broadcast_to(level, halfway.shape)
        residuals = (path.shifts @ level.T - stretch * shifts)[None]
    else:
        axes = halfway @ rotations.from_rotvec(x[ROTATION])
        residuals = so3.rotate(axes, np.stack((path.shifts, path.turns))) - (stretch * shifts, turns)
    jacobian = np.zeros((*residuals.shape, UNKNOWNS))
    if not derivatives:
        return StepErrors(residuals, axes, jacobian)

    # How each pose's attitude and place change, and then how the axes of each step do.
    by_attitude, by_place = np.zeros((2, len(times), 3, UNKNOWNS))
    by_attitude[..., IMU], by_place[..., IMU] = frame.sensitivities(times)
    for columns in (by_attitude, by_place):
        columns[..., GYRO_WANDER] = columns[..., IMU][..., GYRO_BIAS]
        columns[..., ACCEL_WANDER] = columns[..., IMU][..., ACCEL_BIAS]
    before, after = (frame.attitudes(times + side * _RATE_SPAN) for side in (-0.5, 0.5))
    by_attitude[..., CLOCK.start] = so3.log(after @ so3.transposed(before)) / _RATE_SPAN
    by_place[..., CLOCK.start] = velocities + x[VELOCITY] + gravity * s
    by_place[..., LEVER] = attitudes
    by_place[..., VELOCITY] = s[..., None] * np.eye(3)
    by_place[..., LEVEL] = -0.5 * s[..., None] ** 2 * rotations.skew(gravity)
    by_place[..., GRAVITY] = -0.5 * s**2 * level[:, 2]
    by_place -= so3.skew(arms) @ by_attitude
    if path.attitudes is None:
        by_axes = np.zeros((3, UNKNOWNS))
        by_axes[:, LEVEL] = np.eye(3)
    else:
        by_axes = 0.5 * (by_attitude[1:] + by_attitude[:-1])
        by_axes[..., ROTATION] = halfway
        jacobian[1] = np.diff(by_attitude, axis=0)
        jacobian[1, ..., ROTATION] = so3.skew(turns) @ halfway
    jacobian[0] = stretch * (np.diff(by_place, axis=0) + so3.skew(shifts) @ by_axes)
    jacobian[0, ..., SCALE] = shifts
    return StepErrors(residuals, axes, jacobian)
