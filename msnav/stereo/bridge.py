"""Turn the sensor poses of any SLAM or odometry system into increments of the body."""

from __future__ import annotations

import logging
import math
from collections import Counter

import numpy as np

from msnav.core.measurements import OdometryUpdate, SlamPose, Source
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.stereo.jumps import JumpGate, TwistStep
from msnav.stereo.settings import BridgeSettings

log = logging.getLogger("msnav.bridge")

MAX_DISTANCE = 1e8  # m: beyond any frame on Earth
IDENTITY_TOLERANCE = 1e-7  # no measured pose comes this close to the origin by chance
TURN_ARM = 2.0  # m: weighs a turn against a shift in the distance between two poses
# A pose that falls this many times nearer to the origin, from at least this far, is a restart.
RESTART_RATIO = 10.0
RESTART_DISTANCE = 0.1  # m
NEW_CLOCK_POSES = 10  # this many stamps in order, all long past, mean that the newest stamp was the wrong one

_WARNINGS = {
    "not_finite": "some hold NaN or no rotation",
    "out_of_order": "some stamps repeat or run backward",
    "gap": "some are further apart than bridge.max_gap_s (raise it for a slow source)",
    "at_origin": "the source restarted, or sent identity poses while it was lost",
    "frozen": "the pose froze while the vehicle was moving",
    "jump": "the pose jumped, as at a loop closure",
}


class PoseBridge:
    """Follows one source. The output pose starts at the identity and never jumps.

    A step that is not the vehicle's motion gives an invalid update, over which the output carries on at its
    last velocity for up to ``max_gap_s``. The source's frame is then tied to the output anew.
    """

    def __init__(self, source: Source, body_from_sensor: Pose, settings: BridgeSettings) -> None:
        self.counts: Counter[str] = Counter()
        self._source = source
        self._max_gap = settings.max_gap_s
        self._sensor_from_body = body_from_sensor.inverse()
        self._twist_to_body = _adjoint(body_from_sensor)
        self._gate = JumpGate()
        self._pose = Pose.identity()
        self._stamp: int | None = None
        self._output_from_source: Pose | None = None  # None while no step can start from the last pose
        self._previous: list[float] | None = None  # the source's last finite pose
        self._abandoned: list[float] | None = None  # its pose before the origin, for one step
        self._coasted = 0.0
        self._past = (0, 0)  # the latest stamp that lay long past, and how many came in order

    def push(self, slam: SlamPose) -> OdometryUpdate | None:
        """One update for each pose, valid or not; None for a pose whose stamp is not new."""
        if not self._is_new(slam.stamp):
            self._count("out_of_order")
            return None
        dt = 0.0 if self._stamp is None else (slam.stamp - self._stamp) / SECOND
        self._stamp = slam.stamp
        values = slam.pose.rotation.ravel().tolist() + slam.pose.translation.tolist()
        if not _is_pose(values):
            return self._drop(slam, dt, "not_finite", anchor=False)
        previous, self._previous = self._previous, values
        abandoned, self._abandoned = self._abandoned, None
        if previous is None:
            return self._drop(slam, dt, "anchored")
        if _is_at_origin(values, previous):
            self._abandoned = previous
            return self._drop(slam, dt, "at_origin", anchor=values != previous)
        if values == previous and (self._output_from_source is None or not self._gate.may_have_stopped()):
            return self._drop(slam, dt, "frozen", anchor=False)
        if dt > self._max_gap:
            return self._drop(slam, dt, "gap")
        resumed = abandoned is not None and _distance(values, abandoned) < _distance(values, previous)
        if self._output_from_source is None or resumed:
            return self._drop(slam, dt, "anchored")
        return self._step(slam, dt, self._output_from_source @ slam.pose @ self._sensor_from_body)

    def _is_new(self, stamp: int) -> bool:
        if self._stamp is None or stamp > self._stamp:
            self._past = (0, 0)
            return True
        if self._stamp - stamp > NEW_CLOCK_POSES * self._max_gap * SECOND:
            latest, count = self._past
            self._past = (stamp, count + 1 if stamp > latest else 1)
            if self._past[1] >= NEW_CLOCK_POSES:
                self._stamp, self._previous, self._gate = None, None, JumpGate()
                return True
        return False

    def _step(self, slam: SlamPose, dt: float, pose: Pose) -> OdometryUpdate:
        update = OdometryUpdate.from_step(self._source, slam.stamp, self._pose, pose, dt, None)
        if not self._gate.admits(TwistStep.of(update, dt)):
            return self._drop(slam, dt, "jump")
        if slam.twist_covariance is not None and np.isfinite(slam.twist_covariance).all():
            update.covariance = self._twist_to_body.dot(slam.twist_covariance).dot(self._twist_to_body.T)
        self._pose, self._coasted = pose, 0.0
        self._count("valid")
        return update

    def _drop(self, slam: SlamPose, dt: float, reason: str, anchor: bool = True) -> OdometryUpdate:
        """Give up the step that ends at this pose. With ``anchor``, the next step may start from it."""
        self._count(reason)
        self._coast(min(dt, self._max_gap - self._coasted))
        self._output_from_source = None
        if anchor:
            sensor = Pose.from_quaternion(slam.pose.quaternion, slam.pose.translation)
            self._output_from_source = self._pose @ (sensor @ self._sensor_from_body).inverse()
        return OdometryUpdate.invalid(self._source, slam.stamp, self._pose)

    def _coast(self, dt: float) -> None:
        last = self._gate.last
        if last is None or dt <= 0.0:
            return
        half = rotations.from_rotvec(0.5 * dt * np.array(last.rate))
        moved = self._pose @ Pose(half.dot(half), half.dot(last.velocity) * dt)
        self._pose = Pose.from_quaternion(moved.quaternion, moved.translation)
        self._coasted += dt

    def _count(self, what: str) -> None:
        key = f"{self._source}.{what}"
        self.counts[key] += 1
        if self.counts[key] == 1 and what in _WARNINGS:
            log.warning("%s poses: %s. Those steps are left out.", self._source, _WARNINGS[what])


def _adjoint(body_from_sensor: Pose) -> Array:
    """The matrix that takes the sensor's velocity and angular rate to the body's."""
    rotation, arm = body_from_sensor.rotation, rotations.skew(body_from_sensor.translation)
    return np.block([[rotation, arm @ rotation], [np.zeros((3, 3)), rotation]])


# Below, a pose is the nine entries of its rotation and then its translation.
_ORIGIN = [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0]


def _is_pose(values: list[float]) -> bool:
    return abs(math.hypot(*values[:9]) - math.sqrt(3.0)) < 0.01 and math.hypot(*values[9:]) < MAX_DISTANCE


def _distance(a: list[float], b: list[float]) -> float:
    return math.dist(a[9:], b[9:]) + TURN_ARM * math.dist(a[:9], b[:9]) / math.sqrt(2.0)


def _is_at_origin(values: list[float], previous: list[float]) -> bool:
    distance = _distance(values, _ORIGIN)
    if distance < IDENTITY_TOLERANCE:
        return True
    return distance < RESTART_DISTANCE and _distance(previous, _ORIGIN) > max(
        RESTART_RATIO * distance, RESTART_DISTANCE
    )
