"""How the errors of the mechanization grow: their transition over a short step, and its noise.

In ``map``, with the attitude R, specific force f, angular rate w, Earth's rate W and gravity gradient T:

    d(dp)/dt  = dv
    d(dv)/dt  = T dp - 2 W x dv - (R f) x phi - R (accel bias + (accel scale + C) f + noise)
    d(phi)/dt = -W x phi - R (gyro bias + (gyro scale + C) w + noise)
"""

import math
from dataclasses import dataclass

import numpy as np

from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.matrices import add_block, add_column, matmul, matvec, norm, transpose
from msnav.geometry.rotations import from_quaternion, from_rotvec, skew
from msnav.ins.mechanization import BLIND, BLIND_AGE, MAP_FORCE, TURN, advance
from msnav.ins.settings import ImuSettings
from msnav.ins.state import (
    ACCEL_BIAS,
    ACCEL_CROSS,
    ACCEL_SCALE,
    AGITATION,
    ATTITUDE,
    FULL_SIZE,
    GYRO_BIAS,
    GYRO_CROSS,
    GYRO_SCALE,
    INERTIAL_SIZE,
    POSITION,
    ROUGHNESS,
    STEADY,
    VELOCITY,
)

MAX_STEP = 100_000_000  # the longest step for which the second-order transition is good
DEG_PER_HOUR = math.radians(1.0) / 3600.0
MICRO_G = 1e-6 * wgs84.STANDARD_GRAVITY

# The columns of a step's noise, six each (gyro, then accelerometer).
WHITE, VIBRATION, UNSEEN = 0, 6, 12

# The least sigma of what a platform does while the IMU is silent: roll, pitch and yaw rate; acceleration.
# One that has lately moved more than this is taken to go on so. What is held over the gap then errs by
# as much as what is missed, which doubles the variance.
_MANOEUVRE = (0.04, 0.04, 0.2, 1.5, 1.5, 0.5)
_MANOEUVRE_TIME = 5.0
_USUAL_CROSS_AXIS = math.radians(0.3)


@dataclass(frozen=True, eq=False)
class ImuErrors:
    """An IMU's error figures in SI units."""

    white: Array  # (6,) noise densities: gyro, accelerometer
    prior: Array  # (21,) variances at switch-on
    walk: Array  # (21,) variance gained a second
    cross_axis: Array  # (9,) variances

    @staticmethod
    def of(imu: ImuSettings) -> "ImuErrors":
        white = np.repeat(
            (math.radians(imu.gyro_noise_deg_rt_h) / 60.0, imu.accel_noise_ug_rt_hz * MICRO_G), 3
        )
        switch_on = (imu.accel_bias_ug * MICRO_G, imu.gyro_bias_deg_h * DEG_PER_HOUR)
        wander = (imu.accel_bias_stability_ug * MICRO_G, imu.gyro_bias_stability_deg_h * DEG_PER_HOUR)
        prior = np.repeat((0, 0, 0, *switch_on, imu.accel_scale_ppm * 1e-6, imu.gyro_scale_ppm * 1e-6), 3)
        stability = np.repeat((0, 0, 0, *wander, 0, 0), 3) ** 2
        accel, gyro = (
            min(1e-6 * ppm, _USUAL_CROSS_AXIS) if degrees is None else math.radians(degrees)
            for degrees, ppm in (
                (imu.accel_cross_axis_deg, imu.accel_scale_ppm),
                (imu.gyro_cross_axis_deg, imu.gyro_scale_ppm),
            )
        )
        cross_axis = np.repeat((accel, gyro, gyro), 3) ** 2
        return ImuErrors(white, prior**2 + stability, 2.0 * stability / imu.bias_correlation_s, cross_axis)


@kernel
def earth_rate(earth: Array) -> Array:
    """The Earth's angular velocity in the axes of ``map``."""
    return from_quaternion(earth[3:7])[2] * earth[7]


@kernel
def _transition(
    before: Array, after: Array, attitude: Array, sums: Array, recent: Array, earth: Array, dt: float
) -> Array:
    """The (9, 21 or 30) rows for position, velocity and attitude; the other errors stay as they are."""
    size = FULL_SIZE if len(after) >= FULL_SIZE else INERTIAL_SIZE
    change, seen = np.zeros((9, size)), dt - sums[BLIND]
    spin, force = skew(earth_rate(earth)), sums[MAP_FORCE : MAP_FORCE + 3]
    up = np.array((after[0], after[1], after[2] + wgs84.SEMI_MAJOR_AXIS))
    radius = norm(up)
    for i in range(3):
        change[POSITION + i, VELOCITY + i] = dt
        for j in range(3):
            gradient = 3.0 * up[i] * up[j] / radius**2 - (1.0 if i == j else 0.0)
            change[VELOCITY + i, POSITION + j] = gradient * wgs84.STANDARD_GRAVITY / radius * dt
            # Aiding sensors see less vibration than the IMU does, which must not pass for a scale error.
            change[VELOCITY + i, ACCEL_SCALE + j] = -attitude[i, j] * recent[STEADY + 3 + j] * seen
            change[ATTITUDE + i, GYRO_SCALE + j] = -attitude[i, j] * recent[STEADY + j] * seen
    for term in range(6 if size == FULL_SIZE else 0):
        row = term // 2
        column = term % 2 + (term % 2 >= row)
        axis = attitude[:, row].copy()
        add_column(change, ATTITUDE, GYRO_CROSS + term, axis, -recent[STEADY + column] * seen)
        add_column(
            change, VELOCITY, ACCEL_CROSS + row + column - 1, axis, -recent[STEADY + 3 + column] * seen
        )
    add_block(change, VELOCITY, VELOCITY, spin, -2.0 * dt)
    add_block(change, VELOCITY, ATTITUDE, skew(force), -seen / dt)
    add_block(change, VELOCITY, ACCEL_BIAS, attitude, -seen)
    add_block(change, ATTITUDE, ATTITUDE, spin, -dt)
    add_block(change, ATTITUDE, GYRO_BIAS, attitude, -seen)

    rows = change.copy()
    for i in range(9):
        rows[i, i] += 1.0
        for k in range(9):
            for j in range(size):
                rows[i, j] += 0.5 * change[i, k] * change[k, j]
    # What the trapezoid above misses of the displacement. Without it, heading would seem observable.
    missed = after[:3] - before[:3] - 0.5 * dt * (before[3:6] + after[3:6])
    add_block(rows, POSITION, ATTITUDE, skew(missed), -1.0)
    return rows


@kernel
def _noise(attitude: Array, sums: Array, recent: Array, white: Array, dt: float) -> Array:
    """A (9, 18) square root of the noise that the step adds."""
    noise, axes, level = np.zeros((9, 18)), transpose(attitude), np.eye(3)
    tipping = skew(sums[MAP_FORCE : MAP_FORCE + 3])
    # A manoeuvre persists, so the variance that it leaves grows with the square of the silence.
    unseen = math.sqrt(2.0 * sums[BLIND] * min(sums[BLIND_AGE], _MANOEUVRE_TIME))
    for i in range(6):
        vibration = math.sqrt(max(recent[ROUGHNESS + i] - 2.0 * white[i] ** 2, 0.0) * dt)
        for column, axis, sigma in (
            (WHITE + i, axes[i % 3], white[i] * math.sqrt(dt)),
            (VIBRATION + i, axes[i % 3], vibration),
            (UNSEEN + i, level[i % 3], max(_MANOEUVRE[i], math.sqrt(2.0 * recent[AGITATION + i])) * unseen),
        ):
            if i < 3:
                add_column(noise, ATTITUDE, column, axis, sigma)
                add_column(noise, VELOCITY, column, matvec(tipping, axis), -0.5 * sigma)
            else:
                add_column(noise, VELOCITY, column, axis, sigma)
                add_column(noise, POSITION, column, axis, 0.5 * dt * sigma)
    return noise


@kernel
def propagate(
    state: Array,
    recent: Array,
    earth: Array,
    white: Array,
    stamps: Array,
    samples: Array,
    size: int,
    start: int,
    end: int,
) -> tuple[Array, Array]:
    """Advance the state by at most ``MAX_STEP``, and return its errors' transition and noise."""
    before, dt = state[:9].copy(), (end - start) * 1e-9
    sums = advance(state, recent, earth, stamps, samples, size, start, end)
    midway = matmul(from_rotvec(before[ATTITUDE : ATTITUDE + 3]), from_rotvec(0.5 * sums[TURN : TURN + 3]))
    return _transition(before, state, midway, sums, recent, earth, dt), _noise(
        midway, sums, recent, white, dt
    )
