"""Navigation with no IMU: the LiDAR odometry's steps, compounded with their covariance.

``map`` is the body at the first scan. The error state is position and attitude in the axes of ``map``, and
the twist (velocity, angular rate) in the body's. Over a step of dt with displacement d, in ``map``, and the
attitude R half-way through it:

    dp' = dp - [d]x da + R dv dt        da' = da + R dw dt

A valid step measures the twist anew, with the update's covariance. Over an invalid one the twist keeps its
error and takes a random walk, so the position's sigma grows faster the longer the track is lost.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from msnav.core.estimates import Epoch, Estimate
from msnav.core.measurements import OdometryUpdate
from msnav.fusion.health.verdict import Findings
from msnav.fusion.start import ANY_SPEED
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame

_POSITION, _VELOCITY, _ATTITUDE, _RATE = (slice(i, i + 3) for i in (0, 3, 6, 12))  # of Estimate.covariance
_TWIST = np.r_[_VELOCITY, _RATE]
_TWIST_WALK = np.repeat((3.0, 0.5), 3) ** 2  # (m/s)^2 and (rad/s)^2 a second: hard braking, a hand's turn
_MANOEUVRE_S = 2.0  # braking and turning last, so the walk's density doubles in this time
_ANY_TWIST = np.repeat((ANY_SPEED, 1.0), 3) ** 2
_ORIGIN_SIGMA = 1e-4  # of the first pose, which is exact by definition
_LONGEST_STEP_S = 0.105  # between two epochs; a scanner at 10 Hz needs none in between
_MOST_PARTS = 100  # of one step
_FAULT_AFTER = 5  # invalid updates in a row
_LOST = "its track was lost, and there is no IMU to bridge that"


class DeadReckoner:
    """Stands in for ``Navigator``. It gives an epoch at each scan, and between scans that are far apart.

    An estimate has no biases. The gyro bias's block of its covariance holds that of the angular rate.
    """

    frame: LocalFrame | None = None

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._last: Estimate | None = None
        self._source_pose: Pose | None = None  # of the last update, in the odometry's own frame
        self._findings = Findings()
        self._twist = np.zeros(6)
        self._covariance = np.diag(np.full(15, _ORIGIN_SIGMA**2))
        self._covariance[_TWIST, _TWIST] = _ANY_TWIST
        self._lost = self._measured_at = 0

    def resume(self, estimate: Estimate, frame: LocalFrame | None) -> None:
        """Carry on from another's estimate. Call it before the first ``push``."""
        to_body = _velocity_turned(estimate.pose.rotation.T)
        self._last, self._covariance = estimate, to_body @ estimate.covariance @ to_body.T
        self._twist = np.r_[estimate.velocity @ estimate.pose.rotation, estimate.angular_rate]

    def push(self, measurement: object) -> list[Epoch]:
        if not isinstance(measurement, OdometryUpdate) or measurement.source != "lidar":
            return []
        if self._last and measurement.stamp <= self._last.stamp:
            self.counts["lidar.late"] += 1
            return []
        first = [self._estimate(measurement.stamp, Pose.identity(), self._covariance)]
        estimates = self._advance(self._last, measurement) if self._last else first
        self._last, self._source_pose = estimates[-1], measurement.pose
        epochs = [Epoch(estimate, estimate, estimate.pose, []) for estimate in estimates]
        epochs[-1].sources.append((measurement, self._last.pose))
        return epochs

    def flush(self, overrun: int = 0) -> list[Epoch]:
        return []

    def smoothed(self) -> None:
        """Later steps say nothing of earlier ones."""

    def faults(self) -> dict[str, str]:
        lost = f"{self._lost} invalid updates in a row, and no IMU to bridge them"
        return {"lidar": lost} if self._lost >= _FAULT_AFTER else {}

    def verdict(self) -> dict[str, Any]:
        return self._findings.verdict()

    def calibration(self) -> dict[str, Any]:
        return {}

    def _advance(self, last: Estimate, update: OdometryUpdate) -> list[Estimate]:
        dt = (update.stamp - last.stamp) / SECOND
        before = self._source_pose
        if before and update.valid and update.covariance is not None:
            self._twist, self._lost = np.r_[update.velocity, update.angular_rate], 0
            self._covariance[_TWIST] = self._covariance[:, _TWIST] = 0.0
            self._covariance[np.ix_(_TWIST, _TWIST)] = update.covariance
            self._measured_at = update.stamp
            self.counts["lidar.fused"] += 1
        else:
            lost_s = (update.stamp - (self._measured_at or last.stamp)) / SECOND
            self._covariance[_TWIST, _TWIST] += _TWIST_WALK * dt * (1.0 + lost_s / _MANOEUVRE_S)
            self._lost += 1
            self.counts["lidar.coasted"] += 1
            if self._lost >= _FAULT_AFTER:
                self._findings.note(update.stamp, "degraded", "lidar", _LOST, self._measured_at)
            if before:
                self._follow_prediction(OdometryUpdate.from_step("lidar", 0, before, update.pose, dt, None))
        parts = min(math.ceil(dt / _LONGEST_STEP_S), _MOST_PARTS)
        estimates = []
        for part in range(1, parts + 1):
            pose, covariance = self._moved(last.pose, dt, part / parts)
            stamp = last.stamp + (update.stamp - last.stamp) * part // parts
            estimates.append(self._estimate(stamp, pose, covariance))
        self._covariance = covariance
        return estimates

    def _follow_prediction(self, step: OdometryUpdate) -> None:
        """The odometry's next step starts from its own prediction, unless that is a restart's jump."""
        twist = np.r_[step.velocity, step.angular_rate]
        if ((twist - self._twist) ** 2 < 9.0 * self._covariance[_TWIST, _TWIST]).all():
            self._twist = twist

    def _moved(self, start: Pose, dt: float, share: float) -> tuple[Pose, Array]:
        """The pose and covariance after a ``share`` of the step, along its chord."""
        halfway = start.rotation @ rotations.from_rotvec(0.5 * dt * self._twist[3:])
        shift = halfway @ self._twist[:3] * (share * dt)
        attitude = start.rotation @ rotations.from_rotvec(share * dt * self._twist[3:])
        transition = np.eye(15)
        transition[_POSITION, _ATTITUDE] = -rotations.skew(shift)
        transition[_POSITION, _VELOCITY] = transition[_ATTITUDE, _RATE] = halfway * (share * dt)
        covariance = transition @ self._covariance @ transition.T
        # A twist that walks at density q leaves the chord with a variance of q s^2 (1 - s)^2 dt^3 / 3.
        poses = np.r_[_POSITION, _ATTITUDE]
        covariance[poses, poses] += _TWIST_WALK * (share * (1.0 - share)) ** 2 * dt**3 / 3.0
        return Pose.from_quaternion(rotations.to_quaternion(attitude), start.translation + shift), covariance

    def _estimate(self, stamp: int, pose: Pose, covariance: Array) -> Estimate:
        to_map, none = _velocity_turned(pose.rotation), np.zeros(3)
        velocity, rate = pose.rotation @ self._twist[:3], self._twist[3:].copy()
        return Estimate(stamp, pose, velocity, rate, none, none, none, none, to_map @ covariance @ to_map.T)


def _velocity_turned(rotation: Array) -> Array:
    """The (15, 15) matrix that turns the velocity's error and leaves the others."""
    matrix = np.eye(15)
    matrix[_VELOCITY, _VELOCITY] = rotation
    return matrix
