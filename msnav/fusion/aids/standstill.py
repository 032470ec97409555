"""Zero-velocity and zero-rate updates.

An IMU reads the same at a steady cruise as at rest, so a quiet IMU is never enough. The odometer must read
zero, or the filter must be sure that its speed is near zero, or the road's vibration must have died away.
"""

import math

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.rotations import skew
from msnav.geometry.timescales import SECOND
from msnav.ins.error_model import earth_rate
from msnav.ins.state import ACCEL_BIAS, ACCEL_SCALE, ATTITUDE, GYRO_BIAS, ROUGHNESS, VELOCITY

TICK = SECOND // 10  # how often `update` is called
WINDOW = SECOND // 2
SLOW = 0.25  # m/s
STOPPED_WHEEL = 0.02  # m/s
HUSHED = 0.05  # of the vibration's power while moving
LEAST_ACCELERATION = 0.03  # m/s^2; a train pulls away harder than this
VELOCITY_SIGMA = 0.02
GATE = Gate(soft=14.0, hard=14.0)

_FIXED = np.zeros(3, int)


class Standstill:
    def __init__(self, ins: InertialFilter) -> None:
        self._ins = ins
        self._moving_roughness = 0.0
        self._not_before = ins.stamp
        self.standing = False

    def update(self, imu: ImuBuffer, wheel_speed: float | None) -> None:
        ins, likelihood = self._ins, self._ins.kalman.log_likelihood
        standing = ins.stamp >= self._not_before and self._may_be_stopped(wheel_speed)
        if standing:
            window = imu.between(ins.stamp - WINDOW, ins.stamp)
            standing = len(window) > 2 and self._is_steady(window[:, 3:]) and self._fuse_velocity()
            if standing:
                self._fuse_rate(imu.between(ins.stamp - TICK, ins.stamp)[:, :3], window[:, :3])
        if self.standing and not standing:
            self._not_before = ins.stamp + SECOND  # let a gentle start gather speed
        self.standing = standing
        ins.kalman.log_likelihood = likelihood  # hypothesis solutions are compared on what all of them fuse

    def _may_be_stopped(self, wheel_speed: float | None) -> bool:
        if wheel_speed is not None:
            return abs(wheel_speed) < STOPPED_WHEEL
        x, covariance = self._ins.kalman.x, self._ins.kalman.P
        speed = math.hypot(x[VELOCITY], x[VELOCITY + 1])
        sigma = math.sqrt(covariance[VELOCITY, VELOCITY] + covariance[VELOCITY + 1, VELOCITY + 1])
        roughness = self._ins.recent[ROUGHNESS + 5]
        if speed > 1.0 + 4.0 * sigma:
            self._moving_roughness += 0.02 * (roughness - self._moving_roughness)
            return False
        return max(speed, sigma) < SLOW or roughness < HUSHED * self._moving_roughness

    def _is_steady(self, forces: Array) -> bool:
        """Whether the horizontal acceleration is zero, as far as tilt, bias and noise let one tell."""
        kalman, attitude = self._ins.kalman, self._ins.pose.rotation
        bias, scale = kalman.x[ACCEL_BIAS : ACCEL_BIAS + 3], kalman.x[ACCEL_SCALE : ACCEL_SCALE + 3]
        force = attitude.dot((forces.mean(axis=0) - bias) / (1.0 + scale))
        downhill = force[2] * kalman.x[:2] / wgs84.SEMI_MAJOR_AXIS  # `map` is level only at its origin
        jacobian = np.zeros((2, len(kalman.x)))
        jacobian[:, ATTITUDE : ATTITUDE + 3] = skew(force)[:2]
        jacobian[:, ACCEL_BIAS : ACCEL_BIAS + 3] = attitude[:2]
        jacobian[:, ACCEL_SCALE : ACCEL_SCALE + 3] = attitude[:2] * force.dot(attitude)
        noise = forces.dot(attitude[:2].T).var(axis=0).sum() / len(forces)
        variance = noise + np.sum(jacobian.dot(kalman.P) * jacobian)
        return math.hypot(*(force[:2] - downhill)) < LEAST_ACCELERATION + 3.0 * math.sqrt(variance)

    def _fuse_velocity(self) -> bool:
        kalman = self._ins.kalman
        velocity, jacobian = kalman.x[VELOCITY : VELOCITY + 3], np.eye(3, len(kalman.x), VELOCITY)
        jacobian[:, ATTITUDE : ATTITUDE + 3] = skew(velocity)  # it is the body's velocity that is zero
        return kalman.update(Observation(-velocity, jacobian, VELOCITY_SIGMA * np.eye(3)), _FIXED, GATE)

    def _fuse_rate(self, fresh: Array, window: Array) -> None:
        """At rest the gyro reads its bias and the Earth's rate. The gate keeps a turn on the spot out."""
        if not len(fresh):
            return
        ins, kalman, to_body = self._ins, self._ins.kalman, self._ins.pose.rotation.T
        spin = earth_rate(ins.earth)
        variance = np.maximum(window.var(axis=0) / len(fresh), ins.errors.white[:3] ** 2 * SECOND / TICK)
        jacobian = np.eye(3, len(kalman.x), GYRO_BIAS)
        if ins.heading_known:
            jacobian[:, ATTITUDE : ATTITUDE + 3] = to_body.dot(skew(spin))
        else:
            variance += (2.0 * wgs84.EARTH_RATE) ** 2
        residual = fresh.mean(axis=0) - kalman.x[GYRO_BIAS : GYRO_BIAS + 3] - to_body.dot(spin)
        kalman.update(Observation(residual, jacobian, np.diag(np.sqrt(variance))), _FIXED, GATE)
