"""The start of a smoothed track, from the first IMU sample until the filter had settled.

Before the first fix the filter did not know where it was, and until it found its heading it was far from
linear. So that stretch is navigated again backward in time, from the smoothed state at its end, and smoothed
in turn. The equations of motion hold in mirrored time if velocities, angular rates, clock offsets and the
Earth's rotation change sign.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from msnav.core.estimates import Estimate, History
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import ImuSample, OdometryUpdate, WheelSpeed
from msnav.fusion.aids.gnss_epochs import Position, Velocity
from msnav.fusion.aids.standstill import TICK
from msnav.fusion.aids.vehicle import mean_speed
from msnav.fusion.filter import layout
from msnav.fusion.filter.inertial import Start
from msnav.fusion.filter.smoother import RtsSmoother
from msnav.fusion.hypothesis import FilterSettings, Hypothesis
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.ins.state import GYRO_BIAS, VELOCITY, pose_of

Early = Position | Velocity | OdometryUpdate | WheelSpeed


class Opening:
    """Keeps the measurements from before the filter has settled."""

    def __init__(self, settings: FilterSettings, sensors: frozenset[str], period: int) -> None:
        self._settings, self._sensors, self._period = settings, sensors, period
        self._measurements: list[Early] = []
        self._imu = ImuBuffer()
        self.end: int | None = None

    def add(self, measurement: object) -> None:
        if self.end is None and isinstance(measurement, Early):
            self._measurements.append(measurement)

    def close(self, stamp: int, imu: ImuBuffer) -> None:
        """``imu`` holds every sample so far."""
        self.end = stamp
        for k in reversed(range(imu.size)):
            sample = imu.samples[k]
            self._imu.add(ImuSample(2 * stamp - int(imu.stamps[k]), -sample[:3], sample[3:]))

    def smoothed(self, forward: Hypothesis, x: Array, P: Array) -> History | None:
        """The epochs before the end, at which the forward filter's smoothed state is x and P."""
        assert self.end is not None
        backward, imu, end = self._mirrored(forward, x, P), self._imu, self.end
        ticks = range(end + TICK, imu.latest + 1, TICK)
        outputs = range(end + self._period, imu.latest + 1, self._period)
        events: list[tuple[int, int, Early | None]]
        events = [(m.stamp, 0, m) for m in _mirrored_measurements(self._measurements, end)]
        events += [(stamp, order, None) for order, stamps in ((1, ticks), (2, outputs)) for stamp in stamps]
        wheels: list[WheelSpeed] = []
        for stamp, order, measurement in sorted(events, key=lambda event: event[:2]):
            backward.ins.predict(imu, stamp)
            if isinstance(measurement, WheelSpeed):
                wheels.append(measurement)
            elif measurement:
                backward.fuse(measurement)
            elif order == 1:
                backward.tick(imu, mean_speed(wheels))
                wheels = []
            else:
                backward.ins.estimate()
        J = _position_jacobian(x)
        held = J @ P @ J.T
        estimates = [_unmirrored(e, end, held) for e in RtsSmoother(backward.ins.kalman).estimates()]
        return History.of(estimates) if estimates else None

    def _mirrored(self, forward: Hypothesis, x: Array, P: Array) -> Hypothesis:
        assert self.end is not None
        start = Start(self.end, forward.ins.frame, Pose.identity(), np.zeros(3), np.zeros(9), True)
        backward = Hypothesis(start, self._settings, self._sensors, True)
        if forward.vehicle:
            backward.mount(forward.vehicle.nominal)
        backward.wheeled, backward.gnss.arm_is_unknown = forward.wheeled, False
        backward.ins.earth[-1] *= -1.0
        signs = np.ones(len(x))
        odd = [(VELOCITY, 3), (GYRO_BIAS, 3), (layout.CLOCK, 1), (layout.VELOCITY_DELAY, 1)]
        for first, count in odd + [(source.first + layout.DRIFT, 4) for source in forward.sources.values()]:
            signs[first : first + count] = -1.0
        # The position is held, so that the two parts of the track meet. Its variance is added afterwards.
        J = _position_jacobian(x)
        held = P - P @ J.T @ np.linalg.solve(J @ P @ J.T, J @ P) * (1.0 - 1e-6)
        kalman = backward.ins.kalman
        kalman.x[:], kalman.P[:] = signs * x, 0.5 * (held + held.T) * np.outer(signs, signs)
        kalman.variance_factors[:] = forward.ins.kalman.variance_factors
        return backward


def _position_jacobian(x: Array) -> Array:
    """Of the position that is put out."""
    J = np.eye(3, len(x))
    J[:, layout.CLOCK] = x[VELOCITY : VELOCITY + 3]
    J[:, layout.LEVER_ARM : layout.LEVER_ARM + 3] = pose_of(x).rotation
    return J


def _mirrored_measurements(measurements: Sequence[Early], end: int) -> Iterator[Early]:
    for m in measurements:
        if isinstance(m, Position):
            yield m._replace(stamp=2 * end - m.stamp)
        elif isinstance(m, Velocity):
            yield m._replace(stamp=2 * end - m.stamp, velocity=-m.velocity)
        elif isinstance(m, WheelSpeed):
            yield WheelSpeed(2 * end - m.stamp, -m.speed, m.variance, -(m.sideways or 0.0))
    for source in ("lidar", "stereo"):
        updates = [m for m in measurements if isinstance(m, OdometryUpdate) and m.source == source]
        for pose, step in pairwise(updates + updates[-1:]):  # a step now leads to the pose before it
            yield replace(step, stamp=2 * end - pose.stamp, pose=pose.pose, velocity=-step.velocity)


def _unmirrored(e: Estimate, end: int, held: Array) -> Estimate:
    """History keeps only the covariance's diagonal blocks, which mirroring does not change."""
    e.covariance[:3, :3] += held
    return replace(
        e, stamp=2 * end - e.stamp, velocity=-e.velocity, angular_rate=-e.angular_rate, gyro_bias=-e.gyro_bias
    )
