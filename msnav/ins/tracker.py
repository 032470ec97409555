"""The IMU-rate output: the filter's last corrected state, carried up to the newest sample."""

from dataclasses import dataclass

import numpy as np

from msnav.core.estimates import Estimate
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.limits import MAX_GAP_S
from msnav.core.measurements import ImuSample
from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.ins import state as layout
from msnav.ins.error_model import MAX_STEP, VIBRATION, ImuErrors, propagate
from msnav.ins.settings import ImuSettings

_HISTORY = 35 * SECOND  # longer than the filter may lag
_LEVELLING_TIME = 2.0  # seconds in which `odom` takes over a corrected tilt
_VIBRATION_SHARE = 0.3  # of the samples' scatter, as a sigma, that turns into drift


@dataclass(slots=True, eq=False)
class Tracked:
    estimate: Estimate
    odom_from_body: Pose  # made of the motion alone, so corrections never make it jump


class InsTracker:
    """Replays its IMU buffer from each correction, and coasts when corrections stop."""

    def __init__(self, imu: ImuSettings | None = None) -> None:
        self._errors = ImuErrors.of(imu or ImuSettings())
        self._buffer = ImuBuffer()
        self._recent = np.zeros(layout.RECENT_SIZE)
        self._state = np.zeros(layout.FULL_SIZE)
        self._covariance = np.zeros((15, 15))
        self._frame: LocalFrame | None = None
        self._earth = layout.make_earth(None)
        self._stamp: int | None = None
        self._last_output = 0
        self._odom_from_body: Pose | None = None

    def correct(self, estimate: Estimate, frame: LocalFrame | None) -> None:
        if frame != self._frame:
            self._frame, self._earth = frame, layout.make_earth(frame)
        if estimate.up is not None:
            self._earth = layout.make_earth(None, estimate.pose.translation, estimate.up)
        self._state = layout.make_state(estimate.pose, estimate.velocity, layout.FULL_SIZE)
        self._state[layout.ACCEL_BIAS :] = np.concatenate(
            (
                estimate.accel_bias,
                estimate.gyro_bias,
                estimate.accel_scale,
                estimate.gyro_scale,
                estimate.cross_axis,
            )
        )
        self._covariance = estimate.covariance.copy()
        self._recent[layout.RATE : layout.RATE + 3] = estimate.angular_rate
        self._stamp = estimate.stamp
        if self._last_output - estimate.stamp < MAX_GAP_S * SECOND:
            self._advance(self._last_output)

    def push(self, sample: ImuSample) -> Tracked | None:
        """The state at this sample. None before the first correction, and for a sample out of order."""
        previous = self._buffer.latest
        if self._stamp is not None and sample.stamp - self._stamp > MAX_GAP_S * SECOND:
            return None
        self._buffer.keep_from = min(sample.stamp, previous) - _HISTORY
        self._buffer.add(sample)
        if self._stamp is None or sample.stamp < self._stamp or sample.stamp <= self._last_output:
            return None
        if sample.stamp - previous > SECOND:  # a gap, or one wild stamp: the next sample will tell
            return None
        before, dt = layout.pose_of(self._state), (sample.stamp - self._stamp) * 1e-9
        self._advance(sample.stamp)
        self._last_output = sample.stamp
        pose, state = layout.pose_of(self._state), self._state.copy()
        self._odom_from_body = self._follow(before, pose, dt)
        rate = (sample.angular_rate - state[12:15]) / (1.0 + state[18:21])
        errors = state[layout.ACCEL_BIAS : layout.ACCEL_CROSS].reshape(4, 3)
        estimate = Estimate(
            sample.stamp,
            pose,
            state[3:6],
            rate,
            errors[0],
            errors[1],
            errors[2],
            errors[3],
            self._covariance,
            state[layout.ACCEL_CROSS :],
        )
        return Tracked(estimate, self._odom_from_body)

    def _advance(self, stamp: int) -> None:
        buffer, errors = self._buffer, self._errors
        while self._stamp is not None and self._stamp < stamp:
            start, end = self._stamp, min(stamp, self._stamp + MAX_STEP)
            rows, noise = propagate(
                self._state, self._recent, self._earth, errors.white,
                buffer.stamps, buffer.samples, buffer.size, start, end,
            )  # fmt: skip
            noise[:, VIBRATION : VIBRATION + 6] *= _VIBRATION_SHARE
            transition = np.eye(15)
            transition[:9] = rows[:, :15]
            covariance = transition.dot(self._covariance).dot(transition.T)
            covariance[:9, :9] += noise.dot(noise.T)
            covariance.flat[::16] += errors.walk[:15] * ((end - start) * 1e-9)
            self._covariance, self._stamp = covariance, end

    def _follow(self, before: Pose, pose: Pose, dt: float) -> Pose:
        """Add this step's motion to the pose in ``odom``, and ease its tilt toward the corrected one."""
        if self._odom_from_body is None:
            return pose
        moved = self._odom_from_body @ before.inverse() @ pose
        up = moved.rotation.dot(pose.rotation[2])
        easing = np.array((up[1], -up[0], 0.0)) * min(dt / _LEVELLING_TIME, 1.0)
        levelled = rotations.from_rotvec(easing).dot(moved.rotation)
        return Pose.from_quaternion(rotations.to_quaternion(levelled), moved.translation)


def warm_up() -> None:
    """Compile, or load from the cache, before real samples arrive."""
    buffer, state = ImuBuffer(), np.zeros(layout.FULL_SIZE)
    recent, earth = np.zeros(layout.RECENT_SIZE), layout.make_earth(None)
    propagate(state, recent, earth, np.ones(6), buffer.stamps, buffer.samples, 0, 0, 1)
