"""Integrals of the IMU's samples in the gyro frame, which is the body's frame at the first sample.

With the attitude Q, the corrected rate w and specific force f, and no gravity:

    dQ/dt = Q [w]x      w = rate  - gyro bias  - G rate     G: any 3 x 3 matrix
    dV/dt = Q f         f = force - accel bias - A force    A: symmetric, so the accelerometers fix the axes
    dP/dt = V
"""

from __future__ import annotations

import math

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.inertial import ImuSeries

# The IMU's errors as one vector. G is by rows, and A is xx, yy, zz, xy, xz, yz.
GYRO_BIAS, GYRO_MATRIX, ACCEL_BIAS, ACCEL_MATRIX = slice(0, 3), slice(3, 12), slice(12, 15), slice(15, 21)
IMU_ERRORS = 21

_GYRO, _ACCEL = slice(0, 12), slice(12, 21)
_GENERAL = np.eye(9).reshape(9, 3, 3)
_SYMMETRIC = np.maximum(_GENERAL, so3.transposed(_GENERAL))[[0, 4, 8, 1, 2, 5]]
_LONGEST_INTERVAL = 0.011  # s; a slower IMU is interpolated, to be integrated as finely as a fast one
_SHORTEST_GAP = 0.05  # s


def accumulated(turns: Array) -> Array:
    """(n + 1, 3, 3) attitudes from n rotation vectors, in blocks so that NumPy does the looping."""
    width = math.isqrt(len(turns)) + 1
    blocks = np.tile(np.eye(3), (width * width, 1, 1))
    blocks[1 : len(turns) + 1] = so3.exp(turns)
    blocks = blocks.reshape(width, width, 3, 3)
    for k in range(1, width):
        blocks[:, k] = blocks[:, k - 1] @ blocks[:, k]
    for k in range(1, width):
        blocks[k] = blocks[k - 1, -1] @ blocks[k]
    return blocks.reshape(-1, 3, 3)[: len(turns) + 1]


def covered(imu: ImuSeries, starts: Array, ends: Array) -> Array:
    """Whether the samples span each interval without a gap."""
    gaps = np.r_[0, np.cumsum(np.diff(imu.times) > max(_SHORTEST_GAP, 2.5 * imu.interval))]
    before, after = np.searchsorted(imu.times, starts, "right") - 1, np.searchsorted(imu.times, ends)
    return (before >= 0) & (after < len(gaps)) & (gaps[before] == gaps[np.minimum(after, len(gaps) - 1)])


def excerpt(imu: ImuSeries, start: float, end: float) -> ImuSeries:
    """The samples around an interval, at 100 Hz or more."""
    first, last = np.searchsorted(imu.times, (start, end))
    part = imu.select(np.arange(max(first - 1, 0), min(last + 1, len(imu.times))))
    if imu.interval <= _LONGEST_INTERVAL:
        return part
    times = np.linspace(part.times[0], part.times[-1], math.ceil(np.ptp(part.times) / _LONGEST_INTERVAL) + 1)
    return ImuSeries(times, *(CubicSpline(part.times, values)(times) for values in (part.rates, part.forces)))


class GyroFrame:
    """The attitude Q, and V and P, at any time within the samples."""

    def __init__(self, imu: ImuSeries, errors: Array | None = None) -> None:
        errors = np.zeros(IMU_ERRORS) if errors is None else errors
        self._imu, self._dt = imu, np.diff(imu.times)
        rates = imu.rates - errors[GYRO_BIAS] - imu.rates @ errors[GYRO_MATRIX].reshape(3, 3).T
        forces = (
            imu.forces - errors[ACCEL_BIAS] - imu.forces @ np.tensordot(errors[ACCEL_MATRIX], _SYMMETRIC, 1)
        )
        self._turns = 0.5 * (rates[1:] + rates[:-1]) * self._dt[:, None]
        self._attitudes = accumulated(self._turns)
        self._forces = so3.rotate(self._attitudes, forces)

    def attitudes(self, times: Array) -> Array:
        index, share = self._place(times)
        return self._attitudes[index] @ so3.exp(share[:, None] * self._turns[index])

    def motion(self, times: Array) -> tuple[Array, Array]:
        """V and P, each (n, 3)."""
        return self._twice_integrated(self._forces, times)

    def sensitivities(self, times: Array) -> tuple[Array, Array]:
        """(n, 3, 21) derivatives by the errors: of Q, as a small turn in the gyro frame, and of P."""
        imu, attitudes = self._imu, self._attitudes
        by_rate = (attitudes[..., None] * imu.rates[:, None, None]).reshape(-1, 3, 9)
        by_force = attitudes @ so3.transposed(np.tensordot(imu.forces, _SYMMETRIC, (1, 2)))
        turns, forces = np.zeros((2, len(attitudes), 3, IMU_ERRORS))
        turns[..., _GYRO] = -self._integrated(np.concatenate((attitudes, by_rate), axis=2))
        forces[..., _GYRO] = -so3.skew(self._forces) @ turns[..., _GYRO]
        forces[..., _ACCEL] = -np.concatenate((attitudes, by_force), axis=2)
        return self._between(turns, times), self._twice_integrated(forces, times)[1]

    def _place(self, times: Array) -> tuple[Array, Array]:
        index = np.clip(np.searchsorted(self._imu.times, times) - 1, 0, len(self._dt) - 1)
        return index, (times - self._imu.times[index]) / self._dt[index]

    def _between(self, values: Array, times: Array) -> Array:
        index, share = self._place(times)
        return values[index] + (share * (values[index + 1] - values[index]).T).T

    def _integrated(self, values: Array) -> Array:
        return cumulative_trapezoid(values, self._imu.times, axis=0, initial=0)

    def _twice_integrated(self, values: Array, times: Array) -> tuple[Array, Array]:
        once, (index, share) = self._integrated(values), self._place(times)
        there = self._between(once, times)
        return there, self._integrated(once)[index] + (
            0.5 * share * self._dt[index] * (once[index] + there).T
        ).T
