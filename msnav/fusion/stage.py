"""One stage of the cascade: a bank of filters, one for each hypothesis that the data still allow.

Hypotheses differ in the heading at the start, in the vehicle's forward axis, and in whether it has wheels.
They run side by side on the same measurements. The likeliest gives the estimate, and the covariance covers
the others.
"""

import math
from dataclasses import replace
from operator import attrgetter

import numpy as np

from msnav.core.estimates import Estimate
from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import MapMatch, OdometryUpdate, WheelSpeed
from msnav.fusion import mountings
from msnav.fusion.aids.gnss_epochs import Baseline, GnssEpoch, Position, Velocity
from msnav.fusion.aids.gnss_heading import Bearing
from msnav.fusion.constraint_trial import DECISIVE, ConstraintTrial
from msnav.fusion.filter.inertial import Start
from msnav.fusion.heading import Course, Heading, HeadingFinder
from msnav.fusion.hypothesis import FilterSettings, Hypothesis
from msnav.geometry import rotations
from msnav.ins.state import ATTITUDE, VELOCITY

# These are differences in log-likelihood.
REVERSING = 4.0  # against having set off backwards
UNPROVEN = 1.0  # against the constraint, until other sensors have borne it out
CAUTION = 3.0  # likelihoods overstate their case by this factor, as real errors are not white

COURSE_SIGMA = math.radians(12.0)  # of the heading, beyond that of the course
DRIVING = 5.0  # m/s; what starts faster than this is taken to be on wheels until shown otherwise
FREE_HEADINGS = 8  # for a platform that can move in any direction


class Stage:
    def __init__(
        self, start: Start, settings: FilterSettings, sensors: frozenset[str], keep_record: bool
    ) -> None:
        self._vehicle, self._has_odometer = settings.vehicle, "odometer" in sensors
        self._finder = HeadingFinder()
        self._wheel_speed = 0.0
        self.trial = ConstraintTrial(settings.vehicle, bool(sensors - {"imu", "odometer"}))
        self.hypotheses = [Hypothesis(start, settings, sensors, keep_record)]
        if start.heading_known:
            self._branch_on_axis()

    @property
    def best(self) -> Hypothesis:
        return self.hypotheses[0]

    def predict(self, imu: ImuBuffer, stamp: int) -> None:
        for hypothesis in self.hypotheses:
            hypothesis.ins.predict(imu, stamp)

    def fuse(self, measurement: OdometryUpdate | GnssEpoch | MapMatch) -> bool | None:
        fused, *_ = [hypothesis.fuse(measurement) for hypothesis in self.hypotheses]
        ins = self.best.ins
        if not ins.heading_known:
            if isinstance(measurement, Baseline):
                self._align(self._finder.from_baseline(measurement, self.best.gnss.baseline, ins))
            elif isinstance(measurement, Bearing) and (miss := measurement.miss(ins)):
                self._align(Heading(miss[0], measurement.sigma))
            elif isinstance(measurement, Velocity) and fused:
                self._align(self._finder.from_velocity(measurement, ins))
            elif isinstance(measurement, Position) and fused:
                self._align(self._finder.from_track(measurement, ins))
        return fused

    def tick(self, imu: ImuBuffer, wheel: WheelSpeed | None) -> bool | None:
        fused, *_ = [hypothesis.tick(imu, wheel) for hypothesis in self.hypotheses]
        if wheel:
            self._wheel_speed += 0.1 * (wheel.speed - self._wheel_speed)
        if self.best.ins.heading_known:
            self._review()
        elif self.best.standstill.standing:
            self._align(self._finder.from_earth_rate(imu, self.best.ins))
        return fused

    def estimate(self) -> Estimate:
        """The best hypothesis's estimate, with its mean square error over all of them."""
        if len(self.hypotheses) == 1:
            return self.best.ins.estimate()
        scores = self.trial.scores(self.hypotheses)
        weights = np.exp((scores - scores.max()) / CAUTION)
        weights /= weights.sum()
        best = self.best.ins.estimate()
        covariance = best.covariance.copy()
        for hypothesis, weight in zip(self.hypotheses[1:], weights[1:].tolist(), strict=True):
            if weight > 1e-3 or hypothesis.ins.kalman.record.keep:
                other = hypothesis.ins.estimate()
            if weight > 1e-3:
                turn = rotations.to_rotvec(other.pose.rotation @ best.pose.rotation.T)
                apart = np.concatenate(
                    (other.pose.translation - best.pose.translation, other.velocity - best.velocity, turn)
                )
                covariance += weight * (other.covariance - best.covariance)
                covariance[:9, :9] += weight * np.outer(apart, apart)
        return replace(best, covariance=covariance)

    def note_settled(self) -> None:
        for hypothesis in self.hypotheses:
            hypothesis.ins.note_settled()

    def _review(self) -> None:
        wheeled, free = (
            _survivors([h for h in self.hypotheses if h.wheeled is kind]) for kind in (True, False)
        )
        self.hypotheses = self.trial.review(wheeled, free)

    @property
    def _kinds(self) -> tuple[bool, ...]:
        """Whether each kind of hypothesis that is to be tried is wheeled."""
        return (False,) if self._vehicle.wheeled is False else (True, False)

    def _align(self, found: Heading | Course | None) -> None:
        if isinstance(found, Heading):
            self.best.ins.set_heading(found.angle, found.sigma)
            self._branch_on_axis()
        elif found:
            self._branch_on_course(found)

    def _branch_on_axis(self) -> None:
        parent, self.hypotheses = self.best, []
        self.trial.in_use |= (
            self._has_odometer or math.hypot(*parent.ins.kalman.x[VELOCITY:ATTITUDE]) > DRIVING
        )
        axes = mountings.likely(self._vehicle, parent.ins, self._has_odometer)
        for wheeled in self._kinds:
            doubt = UNPROVEN if wheeled is not self.trial.in_use else 0.0
            for mounting, penalty in axes if wheeled or self._has_odometer else [(None, 0.0)]:
                self.hypotheses.append(parent.variant(wheeled, penalty + doubt, mounting))
        self._review()

    def _branch_on_course(self, course: Course) -> None:
        """On wheels, each forward axis and direction that explains the course. Otherwise any heading."""
        parent, self.hypotheses = self.best, []
        self.trial.in_use = True  # until there is evidence, the course is the best guess of the heading
        directions = (self._wheel_speed < 0.0,) if self._has_odometer and self._wheel_speed else (False, True)
        for wheeled in self._kinds:
            if wheeled or self._has_odometer:
                for mounting, penalty in mountings.likely(self._vehicle, parent.ins, self._has_odometer):
                    east, north, _ = course.attitude @ mounting.rotation[:, 0]
                    for reversing in directions:
                        doubt = penalty + REVERSING * reversing + UNPROVEN * (not wheeled)
                        self.hypotheses.append(parent.variant(wheeled, doubt, mounting))
                        angle = course.angle - math.atan2(north, east) + math.pi * reversing
                        self.hypotheses[-1].ins.set_heading(angle, math.hypot(course.sigma, COURSE_SIGMA))
            else:
                for index in range(FREE_HEADINGS):
                    self.hypotheses.append(parent.variant(False, CAUTION * math.log(FREE_HEADINGS)))
                    self.hypotheses[-1].ins.set_heading(
                        math.tau * index / FREE_HEADINGS, math.pi / FREE_HEADINGS
                    )
        self._review()


def _survivors(hypotheses: list[Hypothesis]) -> list[Hypothesis]:
    """Best first, without those that trail far behind, or that have come to say the same as a better one."""
    kept: list[Hypothesis] = []
    for hypothesis in sorted(hypotheses, key=attrgetter("score"), reverse=True):
        if not kept or (
            kept[0].score - hypothesis.score < DECISIVE and not any(_alike(hypothesis, k) for k in kept)
        ):
            kept.append(hypothesis)
    return kept


def _alike(a: Hypothesis, b: Hypothesis) -> bool:
    if a.vehicle and b.vehicle and a.vehicle.vehicle_from_body[0].dot(b.vehicle.vehicle_from_body[0]) < 0.99:
        return False
    turn = a.ins.pose.rotation.dot(b.ins.pose.rotation.T)
    return abs(math.atan2(turn[1, 0], turn[0, 0])) < 0.5 * b.ins.kalman.sigma(ATTITUDE + 2)[0]
