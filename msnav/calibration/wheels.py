"""The wheels' scale and clock offset, against the distance that another sensor covered.

Over a span of a few metres, with the gyro's attitude Q, the forward axis e, and the other sensor at d from
the axle:

    | scale  integral of speed(t - offset) Q e dt  +  (Q1 - Q0) d |  =  | that sensor's displacement |

Only lengths are compared, so that sensor's mounting and heading do not matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import least_squares

from msnav.calibration.inertial import GyroFrame, covered
from msnav.calibration.path import SensorPath
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.inertial import ImuSeries

_SHORTEST_M, _SHORTEST_S, _LONGEST_S = 3.0, 1.0, 20.0  # of a span
_SPAN_SIGMAS = 30.0  # a span is this much longer than the other sensor's stated error
_LONGEST_SILENCE_S = 0.5
_FEWEST_SPANS, _GROUPS = 8, 8
_PRIORS = np.array((100.0, 0.3, 3.0, 3.0, 3.0))  # scale, offset and d
_CLOCK_PROBE = 0.25  # s. The offset's derivative is taken over this, so that noise does not pass for braking
_LEAST_NOISE = 1e-3  # m
_MAD = 1.4826  # a normal distribution's sigma by its median absolute deviation
_CAUCHY = 3.0  # sigmas, beyond which a span fades from the fit, as in a slip


@dataclass(frozen=True, eq=False)
class WheelFit:
    scale: float  # true speed by the wheels'
    scale_sigma: float
    offset: float  # seconds to add to the wheels' stamps, to be on the path's clock
    offset_sigma: float


def fit_wheels(
    imu: ImuSeries, frame: GyroFrame, path: SensorPath, times: Array, speeds: Array, forward: Array
) -> WheelFit | None:
    """``path`` is on the IMU's clock. None if the wheels rolled too little."""
    starts, ends = _spans(imu, path, times, speeds)
    if len(starts) < _FEWEST_SPANS:
        return None
    t0, t1 = path.times[starts], path.times[ends]
    lengths = np.linalg.norm(path.positions[ends] - path.positions[starts], axis=1)
    rolled = cumulative_trapezoid(
        speeds[:, None] * (frame.attitudes(times) @ forward), times, axis=0, initial=0
    )
    swings = frame.attitudes(t1) - frame.attitudes(t0)

    def chords(offset: float) -> Array:
        return np.transpose(
            [np.interp(t1 - offset, times, a) - np.interp(t0 - offset, times, a) for a in rolled.T]
        )

    def misses(x: Array) -> Array:
        return lengths - np.linalg.norm(x[0] * chords(x[1]) + swings @ x[2:], axis=1)

    x = np.r_[np.median(lengths / np.maximum(np.linalg.norm(chords(0.0), axis=1), 1e-9)), np.zeros(4)]
    for _ in range(3):
        noise = max(_MAD * float(np.median(np.abs(misses(x)))) * len(t0) / (len(t0) - len(x)), _LEAST_NOISE)
        fit = least_squares(
            lambda x, noise: np.r_[misses(x) / noise, x / _PRIORS],
            x,
            args=(noise,),
            loss="cauchy",
            f_scale=_CAUCHY,
        )
        x = fit.x
    count, probe = len(t0), _CLOCK_PROBE * np.eye(len(x))[1]
    early, here, late = (misses(x + side * probe) / noise for side in (-1, 0, 1))
    weights = 1.0 / (1.0 + (here / _CAUCHY) ** 2)
    jacobian = fit.jac[:count].copy()
    jacobian[:, 1] = weights * (late - early) / (2.0 * _CLOCK_PROBE)
    scale_sigma, offset_sigma, *_ = _sigmas(jacobian, weights * here)
    lengthening = (noise / np.median(lengths)) ** 2  # errors across a span only ever make it longer
    # At a steady speed, only the wheels' noise is in that derivative, and the cost does not rise with it.
    rise, expected = weights**2 @ (early**2 + late**2 - 2.0 * here**2), weights**2 @ (late - early) ** 2 / 2.0
    offset_sigma = offset_sigma if rise > 0.5 * expected else math.inf
    return WheelFit(x[0], math.hypot(scale_sigma, x[0] * lengthening), x[1], offset_sigma)


def _sigmas(jacobian: Array, residuals: Array) -> Array:
    """The larger of the formal sigma and the jackknife's, from rows of unit variance."""
    normal = jacobian.T @ jacobian + np.diag(_PRIORS**-2.0)
    without = [
        np.linalg.solve(normal - jacobian[group].T @ jacobian[group], residuals[group] @ jacobian[group])
        for group in np.array_split(np.arange(len(residuals)), _GROUPS)
    ]
    return np.sqrt(np.maximum(np.linalg.inv(normal).diagonal(), np.square(without).sum(axis=0)))


def _spans(imu: ImuSeries, path: SensorPath, times: Array, speeds: Array) -> tuple[Array, Array]:
    """The poses at which spans start and end. Each has all three sensors throughout."""
    if len(times) < 2 or not len(path):
        return np.zeros(0, int), np.zeros(0, int)
    whole = path.valid & covered(imu, path.times[:-1], path.times[1:])
    silences = np.interp(path.times, times, np.r_[0, np.cumsum(np.diff(times) > _LONGEST_SILENCE_S)], -1, -1)
    whole &= (np.diff(silences) == 0) & (silences[1:] >= 0)
    odometer = np.interp(path.times, times, cumulative_trapezoid(np.abs(speeds), times, initial=0))
    stated = np.sqrt(np.median(path.covariances[:, 0, 0]))
    shortest, spans, start = max(_SHORTEST_M, _SPAN_SIGMAS * stated), [], 0
    for end in range(1, len(path) + 1):
        duration, distance = path.times[end] - path.times[start], odometer[end] - odometer[start]
        due = duration >= _LONGEST_S or (duration >= _SHORTEST_S and distance >= shortest)
        if due and whole[end - 1] and distance >= 0.3 * _SHORTEST_M:
            spans.append((start, end))
        if due or not whole[end - 1]:
            start = end
    starts, ends = np.reshape(np.array(spans, int), (-1, 2)).T
    return starts, ends
