"""Zero-velocity and zero-rate updates.

Three things must agree before they are fused. The IMU must be still: a hovering drone or a crawling rover
rocks, however slow it is. Its mean readings must be those of rest. And as a smooth cruise reads the same as
rest, the speed must be known to be about zero, from the odometer or from the filter.
"""

import math

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import WheelSpeed
from msnav.fusion.filter.inertial import InertialFilter
from msnav.fusion.filter.kalman import Gate, Observation
from msnav.geometry import wgs84
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.geometry.rotations import skew
from msnav.geometry.timescales import SECOND
from msnav.ins.error_model import earth_rate
from msnav.ins.mechanization import GAP
from msnav.ins.state import ACCEL_BIAS, ACCEL_CROSS, ACCEL_SCALE, ATTITUDE, GYRO_BIAS, VELOCITY

TICK = SECOND // 10  # how often `update` is called
WINDOW = SECOND
# An idling car or a steady hand rocks by about half of these. A slow rover is over the second by half again.
STILL_ANGLE, STILL_SPEED = math.radians(0.12), 0.008
SLOW = 0.25  # m/s: the speed and its sigma must be under this ...
SLOW_IF_HUSHED = 1.0  # ... or under this, if the rocking that has come with all motion so far has died away
HUSHED = 0.05  # of the rocking's power while moving
STOPPED_WHEEL = 0.02  # m/s
LEAST_ACCELERATION = 0.03  # m/s^2; a train pulls away harder than this
LEAST_RATE = math.radians(0.1)  # rad/s; a robot turns on the spot faster than this
SWAY_RATE = 20.0  # rad/s for each radian: a sway at about 1 Hz, shared by the ten updates of a second
VELOCITY_SIGMA = 0.02
GATE = Gate(soft=14.0, hard=14.0, scored=0)

_FIXED = np.zeros(3, int)


@kernel
def rocking(samples: Array) -> tuple[float, float]:
    """How far a second of (n, 6) samples takes the attitude (rad) and the velocity (m/s) from steady motion.

    Each is the RMS of the integrated readings less their mean. Integrating leaves out an engine's vibration.
    """
    count, angle, speed = len(samples), 0.0, 0.0
    for column in range(6):
        mean, integral, total, squares = 0.0, 0.0, 0.0, 0.0
        for k in range(count):
            mean += samples[k, column] / count
        for k in range(count):
            integral += (samples[k, column] - mean) / count
            total, squares = total + integral / count, squares + integral * integral / count
        angle += (squares - total * total) * (column < 3)
        speed += (squares - total * total) * (column >= 3)
    return math.sqrt(max(angle, 0.0)), math.sqrt(max(speed, 0.0))


class Standstill:
    def __init__(self, ins: InertialFilter, enabled: bool) -> None:
        self._ins, self._enabled = ins, enabled
        self._moving_power = 0.0
        self._not_before = ins.stamp
        self.standing = False
        # White noise alone gives half of its density. Twice that is allowed for.
        self._most_angle = math.hypot(STILL_ANGLE, ins.errors.white[0])
        self._most_speed = math.hypot(STILL_SPEED, ins.errors.white[3])

    def update(self, imu: ImuBuffer, wheel: WheelSpeed | None) -> None:
        ins = self._ins
        window = imu.between(ins.stamp - WINDOW, ins.stamp)
        standing = self._enabled and len(window) > 4 and self._may_be_stopped(*rocking(window), wheel)
        if standing:
            fresh = imu.between(ins.stamp - TICK, ins.stamp)
            standing = (
                ins.stamp >= self._not_before
                and self._is_whole(imu)
                and self._is_steady(window[len(window) // 2 :])
                and self._fuse_velocity()
            )
            if standing and len(fresh):
                self._fuse_rate(fresh[:, :3], window[:, :3], rocking(window)[0])
        if self.standing and not standing:
            self._not_before = ins.stamp + SECOND  # let a gentle start gather speed
        self.standing = standing

    def _may_be_stopped(self, angle: float, sway: float, wheel: WheelSpeed | None) -> bool:
        x, P = self._ins.kalman.x, self._ins.kalman.P
        speed = math.hypot(x[VELOCITY], x[VELOCITY + 1])  # the gate judges the vertical, as in a lift
        sigma = math.sqrt(P[VELOCITY, VELOCITY] + P[VELOCITY + 1, VELOCITY + 1])
        if speed > 1.0 + 4.0 * sigma:
            self._moving_power += 0.02 * (sway**2 - self._moving_power)
        if angle > self._most_angle or sway > self._most_speed:
            return False
        if wheel:
            return math.hypot(wheel.speed, wheel.sideways or 0.0) < STOPPED_WHEEL
        return max(speed, sigma) < (SLOW_IF_HUSHED if sway**2 < HUSHED * self._moving_power else SLOW)

    def _is_whole(self, imu: ImuBuffer) -> bool:
        """Whether the window has samples throughout. The first of a run need only be half full."""
        stamps, now = imu.stamps[: imu.size], self._ins.stamp
        first, last = stamps.searchsorted((now - WINDOW, now), "right")
        spacings = np.diff(stamps[max(first - 1, 0) : last], append=now)
        return bool(spacings.max() <= GAP and spacings.sum() >= WINDOW // 2)

    def _is_steady(self, samples: Array) -> bool:
        """Whether acceleration and rate are zero, as far as tilt, biases and noise let one tell."""
        kalman, attitude = self._ins.kalman, self._ins.pose.rotation
        mean, noise = samples.mean(axis=0), samples.var(axis=0) / len(samples)
        fx, fy, fz = mean[3:]
        errors = np.zeros((3, len(kalman.x)))  # what each state adds to the accelerometers' readings
        errors[:, ACCEL_BIAS : ACCEL_BIAS + 3] = np.eye(3)
        errors[:, ACCEL_SCALE : ACCEL_SCALE + 3] = np.diag(mean[3:])
        errors[:, ACCEL_CROSS : ACCEL_CROSS + 3] = (fy, fz, 0.0), (fx, 0.0, fz), (0.0, fx, fy)
        force = attitude.dot(mean[3:] - errors.dot(kalman.x))
        downhill = force[2] * kalman.x[:2] / wgs84.SEMI_MAJOR_AXIS  # `map` is level only at its origin
        H = attitude[:2].dot(errors)
        H[:, ATTITUDE : ATTITUDE + 3] = skew(force)[:2]
        force_variance = noise[3:].sum() + np.sum(H.dot(kalman.P) * H)
        rate_variance = noise[:3].sum() + kalman.P.diagonal()[GYRO_BIAS : GYRO_BIAS + 3].sum()
        rate = math.hypot(*(mean[:3] - kalman.x[GYRO_BIAS : GYRO_BIAS + 3]))
        return bool(
            math.hypot(*(force[:2] - downhill)) < LEAST_ACCELERATION + 3.0 * math.sqrt(force_variance)
            and rate < LEAST_RATE + 3.0 * math.sqrt(rate_variance)
        )

    def _fuse_velocity(self) -> bool:
        kalman = self._ins.kalman
        velocity, H = kalman.x[VELOCITY : VELOCITY + 3], np.eye(3, len(kalman.x), VELOCITY)
        H[:, ATTITUDE : ATTITUDE + 3] = skew(velocity)  # it is the body's velocity that is zero
        return kalman.update(Observation(-velocity, H, VELOCITY_SIGMA * np.eye(3)), _FIXED, GATE)

    def _fuse_rate(self, fresh: Array, window: Array, angle: float) -> None:
        """At rest the gyro reads its bias and the Earth's rate, and in a hand also a sway by ``angle``."""
        ins, kalman, to_body = self._ins, self._ins.kalman, self._ins.pose.rotation.T
        spin = earth_rate(ins.earth)
        variance = np.maximum(window.var(axis=0) / len(fresh), ins.errors.white[:3] ** 2 * SECOND / TICK)
        variance += SWAY_RATE**2 * max(angle**2 - 0.5 * ins.errors.white[0] ** 2, 0.0)
        H = np.eye(3, len(kalman.x), GYRO_BIAS)
        if ins.heading_known:
            H[:, ATTITUDE : ATTITUDE + 3] = to_body.dot(skew(spin))
        else:
            variance += (2.0 * wgs84.EARTH_RATE) ** 2
        residual = fresh.mean(axis=0) - kalman.x[GYRO_BIAS : GYRO_BIAS + 3] - to_body.dot(spin)
        kalman.update(Observation(residual, H, np.diag(np.sqrt(variance))), _FIXED, GATE)
