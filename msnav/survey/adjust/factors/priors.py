"""What is known before any measurement: data sheets, drawings, and that motion is smooth."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.residuals import Jacobian, Residuals, by_axis
from msnav.survey.adjust.spline import KNOT_SIZE
from msnav.survey.adjust.state import (
    ACCEL_DRIFT,
    CLOCK,
    GYRO_DRIFT,
    NODE_SIZE,
    NODE_SPACING_S,
    OWN_GNSS_DRIFT,
    SHARED_GNSS_DRIFT,
    State,
)

# Far looser than any vehicle's motion. They matter only across gaps in the IMU's samples.
_JERK_M_S3_RT_HZ = 100.0
_ANGULAR_ACCELERATION_RAD_S2_RT_HZ = 5.0
# A clock that may be off by its sigma may also gain that much in the first time, and its rate may wander
# by as much again in the second.
_CLOCK_GAIN_S, _CLOCK_WANDER_S = 200.0, 3000.0
_THIRD_DIFFERENCE = np.array((-1.0, 3.0, -3.0, 1.0))


@dataclass(frozen=True, eq=False)
class Constants:
    """``root @ (constants - mean)`` has unit variance."""

    mean: Array
    root: Array

    def rows(self, state: State) -> Iterator[Residuals]:
        residuals = self.root @ (state.constants - self.mean)
        yield Residuals("constants", residuals[None], [Jacobian(state.columns(slice(None)), self.root)], 1.0)


@dataclass(frozen=True)
class Drifts:
    """First-order Gauss-Markov: d[k] - f d[k-1] has the variance 1 - f^2, with f = exp(-dt / tau)."""

    imu_correlation_s: float
    gnss_correlation_s: float

    def rows(self, state: State) -> Iterator[Residuals]:
        groups = (
            ("gyro drift", GYRO_DRIFT, 3, self.imu_correlation_s),
            ("accel drift", ACCEL_DRIFT, 3, self.imu_correlation_s),
            ("gnss drift", SHARED_GNSS_DRIFT, 3, self.gnss_correlation_s),
            ("antenna drift", OWN_GNSS_DRIFT, 6, self.gnss_correlation_s),
        )
        nodes = np.arange(len(state.drifts))
        earlier = np.maximum(nodes - 1, 0)
        for name, first, count, seconds in groups:
            kept = np.where(nodes > 0, np.exp(-NODE_SPACING_S / seconds), 0.0)[:, None]
            values = state.drifts[:, first : first + count]
            columns = state.first_drift + NODE_SIZE * nodes[:, None] + first + np.arange(count)
            blocks = [by_axis(columns, np.ones(1)), by_axis(columns[earlier], -kept)]
            yield Residuals(name, values - kept * values[earlier], blocks, np.sqrt(1.0 - kept**2))


@dataclass(frozen=True)
class ClockPrior:
    """The IMU clock's offset in seconds is an integrated random walk, from an unknown offset and rate."""

    sigma: float

    def rows(self, state: State) -> Iterator[Residuals]:
        offsets, gain = state.drifts[:, CLOCK], self.sigma * NODE_SPACING_S / _CLOCK_GAIN_S
        columns = state.first_drift + CLOCK + NODE_SIZE * np.arange(len(offsets))
        start = np.array(((1.0, 0.0), (-1.0, 1.0)))
        sigmas = np.array((self.sigma, gain))
        yield Residuals("clock", (start @ offsets[:2])[None], [Jacobian(columns[:2], start)], sigmas)
        bend = Jacobian(sliding_window_view(columns, 3)[:, None], np.array((1.0, -2.0, 1.0)))
        wander = gain * (NODE_SPACING_S / _CLOCK_WANDER_S) ** 0.5
        yield Residuals("clock drift", np.diff(offsets, 2)[:, None], [bend], wander)


class Smoothness:
    """Jerk and angular acceleration are white noise, in the differences of the spline's control points."""

    def rows(self, state: State) -> Iterator[Residuals]:
        spline = state.spline
        columns = KNOT_SIZE * np.arange(len(spline))[:, None] + np.arange(3)
        jerk = Jacobian(sliding_window_view(columns, 4, axis=0), _THIRD_DIFFERENCE)
        sigma = _JERK_M_S3_RT_HZ * spline.spacing**2.5
        yield Residuals("jerk", np.diff(spline.positions, 3, axis=0), [jerk], sigma)

        turns, first, second = columns[:, None] + 3, spline.step_jacobians[:-1], spline.step_jacobians[1:]
        blocks = [*map(Jacobian, (turns[:-2], turns[1:-1], turns[2:]), (first, -first - second, second))]
        sigma = _ANGULAR_ACCELERATION_RAD_S2_RT_HZ * spline.spacing**1.5
        yield Residuals("angular acceleration", np.diff(spline.steps, axis=0), blocks, sigma)
