"""One sensor against the IMU, by least squares over all segments, with a covariance that the data support."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from msnav.calibration import inertial, model
from msnav.calibration.model import CLOCK, IMU, LEVEL, LEVER, ROTATION, SHARED, UNKNOWNS, StepErrors
from msnav.calibration.noise import StepNoise
from msnav.calibration.path import SensorPath
from msnav.calibration.quantity import Spread
from msnav.calibration.segments import MARGIN_S, cut, levelled
from msnav.calibration.turns import TurnAlignment
from msnav.geometry import rotations, so3, wgs84
from msnav.geometry.arrays import Array
from msnav.ins.error_model import DEG_PER_HOUR, MICRO_G, ImuErrors
from msnav.ins.settings import ImuSettings
from msnav.survey.adjust.factors.inertial import ImuSeries

_FEWEST_SEGMENTS = 4
_ROUNDS = (7, 20)  # the fewest and the most
_SETTLED = 0.1  # sigmas
_TRIAL_YAWS = np.radians(np.arange(0.0, 360.0, 60.0))
_CROSS_AXIS = math.radians(0.3)  # how far the axes of a consumer IMU are out of true
_CORIOLIS = 0.003  # m/s^2, which the model leaves to the wander of the bias
_CLOCK_PROBE = 0.05  # s: longer than the ripples that the gyro's noise makes in the cost
_FARTHEST_PROBE = 0.25  # rad or s
_ALL, _OWN = slice(0, SHARED), slice(SHARED, UNKNOWNS)


@dataclass(frozen=True, eq=False)
class SensorFit:
    rotation: Array  # body from sensor; the identity for an antenna
    lever: Array
    offset: float  # seconds to add to the sensor's stamps
    spreads: dict[str, Spread]  # of "lever" and "offset", and of "rotation" about the body's axes
    strained: bool  # the data pull the offset further than it may move from its start, so nothing holds
    imu_errors: Array
    steps: int
    left_out: int
    misses: Array  # the median error of a step: m, and rad for an odometry


@dataclass(frozen=True, eq=False)
class _Reduced:
    """A segment's normal equations, with its own unknowns eliminated."""

    errors: StepErrors
    projector: Array  # the inverse covariance of the errors, with the own unknowns eliminated
    residuals: Array  # flat, less what the own unknowns' priors would take back
    normal: Array
    gradient: Array
    own_step: Array  # if the shared unknowns stayed
    own_by_shared: Array


def fit_sensor(
    imu: ImuSeries,
    path: SensorPath,
    start: TurnAlignment | None,
    lever: Array,
    settings: ImuSettings,
    scale_sigma: float = 0.0,
    least_drift: float = 0.0,
    offset: float = 0.0,
) -> SensorFit | None:
    """An odometry starts from its turns, and an antenna from ``offset``. None if there are too few steps.

    ``lever`` is the given lever arm. ``least_drift`` is the share of an antenna's stated variance that each
    step adds for good.
    """
    good, offset = (start.agrees, start.offset) if start else (path.valid, offset)
    pieces = cut(imu, path, offset, good)
    if len(pieces) < _FEWEST_SEGMENTS:
        return None
    first = np.zeros(UNKNOWNS)
    first[LEVER], first[CLOCK] = lever, offset
    if start:
        first[ROTATION] = rotations.to_rotvec(start.rotation)
        first[IMU][inertial.GYRO_BIAS] = start.gyro_bias
    segments, goods = [segment for segment, _ in pieces], [good[steps] for _, steps in pieces]
    noise = StepNoise(segments, ImuErrors.of(settings).white[[3, 0]], least_drift, [~good for good in goods])
    problem = _Batch(segments, goods, noise, first, _prior_sigmas(settings, scale_sigma))
    if start and start.free_axis is not None:
        problem.try_yaws(start.free_axis)
    for done in range(1, _ROUNDS[1] + 1):
        if not start and done == 3:  # headings are found anew once the gyro's bias is roughly known
            problem.level(problem.x[0])
        if (moved := problem.improve()) < _SETTLED and done >= _ROUNDS[0]:
            break
    return problem.result(max(moved, 1.0))


def _prior_sigmas(imu: ImuSettings, scale_sigma: float) -> Array:
    sigmas = np.zeros(UNKNOWNS)
    sigmas[ROTATION], sigmas[LEVER], sigmas[CLOCK], sigmas[model.GRAVITY] = 1.0, 3.0, 1.0, 0.02
    sigmas[model.SCALE], sigmas[model.VELOCITY], sigmas[LEVEL] = scale_sigma, 100.0, 0.5
    gyro_cross = _cross_axis(imu.gyro_cross_axis_deg, imu.gyro_scale_ppm)
    accel_cross = _cross_axis(imu.accel_cross_axis_deg, imu.accel_scale_ppm)
    errors = sigmas[IMU]
    errors[inertial.GYRO_BIAS] = imu.gyro_bias_deg_h * DEG_PER_HOUR + wgs84.EARTH_RATE
    errors[inertial.GYRO_MATRIX] = np.where(np.eye(3), imu.gyro_scale_ppm * 1e-6, gyro_cross).ravel()
    errors[inertial.ACCEL_BIAS] = imu.accel_bias_ug * MICRO_G
    errors[inertial.ACCEL_MATRIX] = np.repeat((imu.accel_scale_ppm * 1e-6, accel_cross), 3)
    sigmas[model.GYRO_WANDER] = math.hypot(imu.gyro_bias_stability_deg_h * DEG_PER_HOUR, wgs84.EARTH_RATE)
    sigmas[model.ACCEL_WANDER] = math.hypot(imu.accel_bias_stability_ug * MICRO_G, _CORIOLIS)
    return np.maximum(sigmas, 1e-7)


def _cross_axis(stated_deg: float | None, scale_ppm: float) -> float:
    return min(1e-6 * scale_ppm, _CROSS_AXIS) if stated_deg is None else math.radians(stated_deg)


class _Batch:
    """``x`` has a row of unknowns for each segment, and the shared columns are the same in all."""

    def __init__(
        self, segments: list[model.Segment], goods: list[Array], noise: StepNoise, first: Array, sigmas: Array
    ) -> None:
        self._segments, self._goods, self._noise = segments, goods, noise
        self._first, self._prior = first, sigmas**-2.0
        self.level(first)

    def level(self, x: Array) -> None:
        pairs = zip(self._segments, self._goods, strict=True)
        self.x = np.array([levelled(segment, x, good) for segment, good in pairs])

    def try_yaws(self, axis: Array) -> None:
        """Find the rotation about the one axis of the turns, roughly, from the accelerations."""
        trials = []
        for yaw in _TRIAL_YAWS:
            change = np.zeros(UNKNOWNS)
            change[ROTATION] = yaw * axis
            self.level(model.moved(self._first, change))
            pairs = zip(self._segments, self.x, self._goods, strict=True)
            misses = [model.compare(segment, x, False).residuals[0, good] for segment, x, good in pairs]
            trials.append((np.linalg.norm(np.vstack(misses), axis=1).mean(), self.x))
        self.x = min(trials, key=lambda trial: trial[0])[1]

    def improve(self) -> float:
        """One step of Gauss and Newton, and one round for the noise. Returns the step's size in sigmas."""
        errors = [model.compare(segment, x) for segment, x in zip(self._segments, self.x, strict=True)]
        ups = so3.exp(self.x[:, LEVEL])[:, :, 2]
        shapes = [self._noise.shapes(k, error.axes, ups[k]) for k, error in enumerate(errors)]
        self._at, self._parts = self.x, [self._reduce(k, error, shapes[k]) for k, error in enumerate(errors)]
        self._normal = np.diag(self._prior[_ALL]) + sum(part.normal for part in self._parts)
        self._gradient = (
            sum(part.gradient for part in self._parts) - (self._prior * self._strayed(self.x[0]))[_ALL]
        )
        self._covariance = _inverse(self._normal)
        step = self._covariance @ self._gradient
        left = [part.residuals - _flat(part.errors)[:, _ALL] @ step for part in self._parts]
        self._noise.learn(shapes, [part.projector for part in self._parts], left)
        self.x = model.moved(
            self.x, self._whole(step) + [np.r_[0 * step, part.own_step] for part in self._parts]
        )
        self.x[:, CLOCK] = np.clip(self.x[:, CLOCK], *(self._first[CLOCK] + (-MARGIN_S, MARGIN_S)))
        return float(np.max(np.abs(step / np.sqrt(self._covariance.diagonal()))[: CLOCK.stop]))

    def result(self, unsettled: float) -> SensorFit:
        """``unsettled`` multiplies the sigmas of a fit that was still moving by more than one of them."""
        x, step = self.x[0], self._covariance @ self._gradient
        without = [
            _inverse(self._normal - p.normal) @ (self._gradient - p.gradient) - step for p in self._parts
        ]
        jackknife = np.transpose(without) @ without * (1.0 - 1.0 / len(without))
        quantities = {"rotation": ROTATION, "lever": LEVER, "offset": CLOCK}
        if self._segments[0].path.attitudes is None:
            del quantities["rotation"]
        wanted = (self._at[0] - self._first)[CLOCK.start] + step[CLOCK.start]
        lengths = [np.linalg.norm(part.errors.residuals, axis=2) for part in self._parts]
        return SensorFit(
            rotations.from_rotvec(x[ROTATION]),
            x[LEVER],
            float(x[CLOCK.start]),
            {name: self._spread(part, jackknife, unsettled) for name, part in quantities.items()},
            bool(abs(wanted) > MARGIN_S + 3.0 * math.sqrt(self._covariance[CLOCK, CLOCK].item())),
            x[IMU],
            sum(len(segment.path) for segment in self._segments),
            self._noise.left_out,
            np.median(np.hstack(lengths)[:, np.hstack(self._goods)], axis=1),
        )

    def _strayed(self, x: Array) -> Array:
        """From the priors' means. Those of the rotations and the velocity only damp the step."""
        strayed = x.copy()
        strayed[LEVER] -= self._first[LEVER]
        strayed[ROTATION] = strayed[LEVEL] = strayed[model.VELOCITY] = 0.0
        return strayed

    def _reduce(self, index: int, errors: StepErrors, shapes: list[list[Array]]) -> _Reduced:
        weights, jacobian = self._noise.weights(index, shapes), _flat(errors)
        shared, own, strayed = jacobian[:, _ALL], jacobian[:, _OWN], self._strayed(self.x[index])[_OWN]
        weighted, residuals = weights @ own, errors.residuals.ravel() + own @ strayed
        gain = _inverse(own.T @ weighted + np.diag(self._prior[_OWN])) @ weighted.T
        projector = weights - weighted @ gain
        projected = shared.T @ projector
        own_step = gain @ residuals - strayed
        return _Reduced(
            errors,
            projector,
            residuals,
            projected @ shared,
            projected @ residuals,
            own_step,
            -gain @ shared,
        )

    def _whole(self, shared: Array) -> Array:
        """A change of the shared unknowns, with the change of each segment's own that goes with it."""
        return np.array([np.r_[shared, part.own_by_shared @ shared] for part in self._parts])

    def _spread(self, part: slice, jackknife: Array, factor: float) -> Spread:
        """In each direction, the larger of the formal covariance and the scatter between the segments."""
        formal = self._covariance[part, part]
        ratios, basis = eigh(jackknife[part, part], formal)
        root = formal @ basis * np.sqrt(np.maximum(ratios, 1.0))
        variances, axes = np.linalg.eigh(root @ root.T)
        sigmas = factor * np.sqrt(variances)
        if part != LEVER:
            sigmas = sigmas / [self._real_share(part, axis) or np.nan for axis in axes.T]
        sigmas[np.isnan(sigmas)] = np.inf
        return Spread(axes.T[np.argsort(sigmas)], np.sort(sigmas))

    def _real_share(self, part: slice, axis: Array) -> float:
        """How much of the normal equations' curvature along a direction the cost really has; 0 if under half.

        The derivatives come from the gyro, whose noise passes for motion in them. A sensor at rest would so
        seem to show its clock, and a level drive its yaw. The cost itself is not fooled.
        """
        column = self._covariance[:, part] @ axis
        sigma = math.sqrt(column[part] @ axis)
        reach = max(_CLOCK_PROBE, 12.0 * sigma) if part == CLOCK else 3.0 * sigma
        if reach > _FARTHEST_PROBE:
            return 0.0
        change, others = (
            self._whole(column * reach / sigma**2),
            self._covariance - np.outer(column, column) / sigma**2,
        )
        below, here, above = (self._cost(side * change, others) for side in (-1.0, 0.0, 1.0))
        share = (0.5 * (below + above) - here) / (reach / sigma) ** 2
        return min(share, 1.0) if share > 0.5 else 0.0

    def _cost(self, change: Array, others: Array) -> float:
        """At the last linearisation plus a change, less what unknowns of covariance ``others`` absorb."""
        x = model.moved(self._at, change)
        strayed = np.array([self._strayed(row) for row in self._at]) + change
        gradient = -(self._prior * strayed[0])[_ALL]
        cost = -gradient @ strayed[0, _ALL]
        for segment, row, own, part in zip(self._segments, x, strayed[:, _OWN], self._parts, strict=True):
            errors, jacobian = model.compare(segment, row, False), _flat(part.errors)
            residuals = so3.rotate(part.errors.axes @ so3.transposed(errors.axes), errors.residuals).ravel()
            residuals += jacobian[:, _OWN] @ own
            cost += residuals @ (weighted := part.projector @ residuals)
            gradient += weighted @ jacobian[:, _ALL]
        return float(cost - gradient @ others @ gradient)


def _flat(errors: StepErrors) -> Array:
    return errors.jacobian.reshape(-1, UNKNOWNS)


def _inverse(normal: Array) -> Array:
    """Of a matrix whose unknowns have very different units."""
    scales = np.outer(*[normal.diagonal() ** -0.5] * 2)
    return np.linalg.inv(normal * scales) * scales
