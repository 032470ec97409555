"""One stage of the cascade.

It is a single filter, except after a start at which the heading or the vehicle's forward axis is unknown.
Then a few hypotheses run side by side, one for each possibility, until the measurements leave one.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from msnav.core.estimates import Estimate
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import OdometryUpdate, WheelSpeed
from msnav.fusion.aids.gnss_epochs import Baseline, GnssEpoch, Position, Velocity
from msnav.fusion.filter.inertial import Start
from msnav.fusion.heading import Course, Heading, HeadingFinder
from msnav.fusion.hypothesis import FilterSettings, Hypothesis
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.ins.alignment import level

DECISIVE = 40.0  # log-likelihood by which a hypothesis must trail to be dropped
UNUSUAL_AXIS = 12.0  # penalty of a forward axis other than the IMU's x
REVERSING = 4.0  # penalty of having set off backwards
CAUTION = 3.0  # likelihoods overstate their case, as real errors are not white
LONGEST_CONTEST = 1200  # ticks in motion
COURSE_SIGMA = math.radians(12.0)  # of the heading, beyond that of the course
FREE_HEADINGS = 8  # for a platform that can move in any direction


class Stage:
    def __init__(
        self, start: Start, settings: FilterSettings, sensors: frozenset[str], keep_record: bool
    ) -> None:
        self._vehicle, self._has_odometer = settings.vehicle, "odometer" in sensors
        self._finder = HeadingFinder()
        self._wheel_speed = 0.0
        self._contest = 0
        self.hypotheses = [Hypothesis(start, settings, sensors, keep_record)]
        if start.heading_known:
            self._choose_axis()

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    def predict(self, imu: ImuBuffer, stamp: int) -> None:
        for hypothesis in self.hypotheses:
            hypothesis.ins.predict(imu, stamp)

    def fuse(self, measurement: OdometryUpdate | GnssEpoch) -> bool | None:
        fused, *_ = [hypothesis.fuse(measurement) for hypothesis in self.hypotheses]
        ins = self.best.ins
        if not ins.heading_known:
            if isinstance(measurement, Baseline):
                self._align(self._finder.from_baseline(measurement, self.best.gnss.baseline, ins))
            elif isinstance(measurement, Velocity) and fused:
                self._align(self._finder.from_velocity(measurement, ins))
            elif isinstance(measurement, Position) and fused:
                self._align(self._finder.from_track(measurement, ins))
        return fused

    def tick(self, imu: ImuBuffer, wheel: WheelSpeed | None) -> bool | None:
        fused, *_ = [hypothesis.tick(imu, wheel) for hypothesis in self.hypotheses]
        if wheel:
            self._wheel_speed += 0.1 * (wheel.speed - self._wheel_speed)
        if len(self.hypotheses) > 1:
            self._prune()
        elif self.best.standstill.standing and not self.best.ins.heading_known:
            self._align(self._finder.from_earth_rate(imu, self.best.ins))
        return fused

    def estimate(self) -> Estimate:
        """The best hypothesis's estimate, with a covariance that also covers the others."""
        if len(self.hypotheses) == 1:
            return self.best.ins.estimate()
        best, *others = (hypothesis.ins.estimate() for hypothesis in self.hypotheses)
        scores = np.array([_score(hypothesis) for hypothesis in self.hypotheses])
        weights = np.exp((scores - scores.max()) / CAUTION)
        covariance = best.covariance.copy()
        for other, weight in zip(others, weights[1:] / weights.sum(), strict=True):
            turn = rotations.to_rotvec(other.pose.rotation @ best.pose.rotation.T)
            apart = np.concatenate(
                (other.pose.translation - best.pose.translation, other.velocity - best.velocity, turn)
            )
            covariance[:9, :9] += weight * np.outer(apart, apart)
        return replace(best, covariance=covariance)

    def _prune(self) -> None:
        self._contest += not self.best.standstill.standing
        self.hypotheses.sort(key=_score, reverse=True)
        margin = DECISIVE if self._contest < LONGEST_CONTEST else 0.0
        self.hypotheses[1:] = [
            hypothesis
            for hypothesis in self.hypotheses[1:]
            if _score(self.best) - _score(hypothesis) < margin
        ]

    def _align(self, found: Heading | Course | None) -> None:
        if isinstance(found, Heading):
            self._set_heading(self.best, found.angle, found.sigma)
            self._choose_axis()
        elif found and (self._vehicle.wheeled or self._has_odometer):
            self._follow_course(found)
        elif found:
            self.hypotheses = [copy.deepcopy(self.best) for _ in range(FREE_HEADINGS)]
            for index, hypothesis in enumerate(self.hypotheses):
                self._set_heading(hypothesis, math.tau * index / FREE_HEADINGS, math.pi / FREE_HEADINGS)

    def _follow_course(self, course: Course) -> None:
        """One hypothesis for each forward axis and direction of travel that would explain the course."""
        parent, self.hypotheses = self.best, []
        backwards = self._wheel_speed < 0.0
        for mounting, penalty in self._mountings(parent):
            forward = course.attitude @ mounting.rotation[:, 0]
            for reversing in (backwards,) if self._has_odometer and self._wheel_speed else (False, True):
                hypothesis = self._mounted(parent, mounting, penalty + REVERSING * reversing)
                angle = course.angle - math.atan2(forward[1], forward[0]) + math.pi * reversing
                self._set_heading(hypothesis, angle, math.hypot(course.sigma, COURSE_SIGMA))
                self.hypotheses.append(hypothesis)

    def _choose_axis(self) -> None:
        if self._vehicle.wheeled or self._has_odometer:
            self.hypotheses = [self._mounted(self.best, *choice) for choice in self._mountings(self.best)]

    def _mountings(self, hypothesis: Hypothesis) -> list[tuple[Pose, float]]:
        """The poses that the vehicle may have in the body frame, each with its penalty."""
        if self._vehicle.body_from_vehicle:
            return [(self._vehicle.body_from_vehicle.pose, 0.0)]
        axes = level(_nearest_axis(hypothesis.ins.pose.rotation[2])).T
        quarters = range(4 if self._has_odometer else 2)  # only an odometer tells forward from backward
        turns = (rotations.from_rpy(0.0, 0.0, quarter * math.pi / 2.0) for quarter in quarters)
        return [(Pose(axes @ turn, np.zeros(3)), UNUSUAL_AXIS * (i > 0)) for i, turn in enumerate(turns)]

    @staticmethod
    def _mounted(parent: Hypothesis, mounting: Pose, penalty: float) -> Hypothesis:
        hypothesis = copy.deepcopy(parent)
        hypothesis.mount(mounting)
        hypothesis.ins.kalman.log_likelihood -= penalty
        return hypothesis

    @staticmethod
    def _set_heading(hypothesis: Hypothesis, angle: float, sigma: float) -> None:
        hypothesis.ins.set_heading(angle, sigma, float(np.linalg.norm(hypothesis.gnss.lever_arm[:2])))


def _score(hypothesis: Hypothesis) -> float:
    return hypothesis.ins.kalman.log_likelihood


def _nearest_axis(direction: Array) -> Array:
    """The IMU's own axis if the direction is within 15 degrees of it, and else the direction itself."""
    axis = int(np.argmax(np.abs(direction)))
    near = abs(direction[axis]) > math.cos(math.radians(15.0))
    return np.eye(3)[axis] * np.sign(direction[axis]) if near else direction
