"""The Allan deviation of an IMU at rest, and the noise model that the filter and the adjustment use."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from msnav.cloud.voxels import runs
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.inertial import ImuSeries

SHORTEST_S = 20.0
_FEWEST_CLUSTERS = 8  # of the longest averaging time
_POINTS_A_DECADE = 8
_FIT_FROM_S = 0.25  # shorter times show the device's low-pass filter and the room's vibration
_CORRELATIONS_S = np.geomspace(3.0, 3000.0, 19)
_RESOLVED = 2.0  # a correlation time shows only in a curve that goes on this many times as long
_SIGNIFICANT = 2.0  # wander is seen once the curve ends this many times above the white noise's variance
# Between the means of one second and the next, a larger change is motion, unless the device is that noisy.
_STILL = np.repeat((math.radians(0.2), 0.05), 3)
_NOISY_SIGMAS = 8.0
_STILL_AT_MOST = 5.0 * _STILL


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """White noise and a first-order Gauss-Markov bias on each axis of a triad, in SI units."""

    densities: Array  # (3,) times the root of a second
    stabilities: Array  # (3,) one sigma of the bias
    correlation_s: float
    shows_wander: bool

    def deviations(self, taus: Array) -> Array:
        wander = _gauss_markov(taus, self.correlation_s)[:, None] * self.stabilities**2
        return np.sqrt(self.densities**2 / taus[:, None] + wander)


@dataclass(frozen=True, eq=False)
class Analysis:
    taus: Array
    deviations: Array  # (n, 6) of the rates, then of the forces
    gyro: NoiseModel
    accel: NoiseModel
    shows_correlation: bool


def longest_rest(imu: ImuSeries) -> ImuSeries:
    """The longest stretch with no motion and no gap of a second. It may be empty."""
    seconds = np.floor(imu.times - imu.times[0]).astype(int)
    spans = runs(seconds)
    if len(spans) < 3:
        return imu.select(np.zeros(0, int))
    means = np.add.reduceat(np.hstack((imu.rates, imu.forces)), spans[:, 0]) / np.diff(spans)
    changes = abs(np.diff(means, axis=0))
    sigmas = np.percentile(changes, 25, axis=0) / 0.32  # the quietest quarter of a normal distribution
    moved = (changes > np.clip(_NOISY_SIGMAS * sigmas, _STILL, _STILL_AT_MOST)).any(axis=1)
    stretches = runs(np.cumsum(np.r_[True, moved | (np.diff(seconds[spans[:, 0]]) > 1)]))
    first, last = stretches[np.argmax(np.diff(stretches))]
    first, last = first + (first > 0), last - (last < len(spans))  # motion begins gently
    return imu.select(np.arange(spans[first, 0], spans[last - 1, 1]) if last > first else np.zeros(0, int))


def allan_deviation(samples: Array, interval: float) -> tuple[Array, Array]:
    """The overlapping estimate for (n, axes) even samples: averaging times, and (times, axes) deviations."""
    most = len(samples) // _FEWEST_CLUSTERS
    sizes = np.unique(np.geomspace(1, most, int(_POINTS_A_DECADE * math.log10(most)) + 1).round().astype(int))
    sums = np.vstack((np.zeros(samples.shape[1]), np.cumsum(samples - samples.mean(axis=0), axis=0)))
    variances = []
    for size in sizes:
        stride = max(size // 8, 1)  # starts that are closer than this add nothing
        changes = sums[2 * size :: stride] - 2.0 * sums[size:-size:stride] + sums[: -2 * size : stride]
        variances.append(0.5 * np.mean(changes**2, axis=0) / size**2)
    return sizes * interval, np.sqrt(variances)


def analyse(imu: ImuSeries, usual_correlation_s: float) -> Analysis:
    """One correlation time serves all axes, as in the settings. If the data is too short, the usual one."""
    interval = float(np.ptp(imu.times)) / (len(imu.times) - 1)
    taus, deviations = allan_deviation(np.hstack((imu.rates, imu.forces)), interval)
    fitted = taus >= min(_FIT_FROM_S, taus[-1] / 4.0)
    curve = taus[fitted], deviations[fitted] ** 2
    best = float(min(_CORRELATIONS_S, key=lambda seconds: _fit(*curve, seconds)[1]))
    resolved = _CORRELATIONS_S[0] < best < taus[-1] / _RESOLVED
    correlation = best if resolved else usual_correlation_s
    models = []
    for white, wander in _fit(*curve, correlation)[0].reshape(2, 3, 2).transpose(0, 2, 1):
        shows = bool(
            np.mean(wander) * _gauss_markov(taus[-1], correlation) > _SIGNIFICANT * np.mean(white) / taus[-1]
        )
        models.append(NoiseModel(np.sqrt(white), np.sqrt(wander), correlation, shows))
    return Analysis(taus, deviations, models[0], models[1], resolved and any(m.shows_wander for m in models))


def _gauss_markov(taus: Array, correlation_s: float) -> Array:
    """The Allan variance of a process of unit variance."""
    x = taus / correlation_s
    return (2.0 * x + 4.0 * np.expm1(-x) - np.expm1(-2.0 * x)) / x**2


def _fit(taus: Array, variances: Array, correlation_s: float) -> tuple[Array, float]:
    """(axes, 2) variances of the two terms, and the misfit. Each point counts by its number of clusters."""
    terms = np.column_stack((1.0 / taus, _gauss_markov(taus, correlation_s)))
    found, misfit = [], 0.0
    for measured in np.maximum(variances.T, 1e-40):
        expected = measured
        for _ in range(3):  # errors are relative to the model: relative to the data, low points would rule
            weights = 1.0 / (expected * np.sqrt(taus))
            factors, miss = nnls(terms * weights[:, None] * measured[0], measured * weights)
            expected = terms @ factors * measured[0]
        found.append(factors * measured[0])
        misfit += miss**2
    return np.array(found), misfit
