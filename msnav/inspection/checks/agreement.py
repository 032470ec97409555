"""Ways to compare the IMU with the fixes, or with gravity alone, that need neither a heading nor a mounting.

Each cuts the sample into windows, and gives the geometric mean of their misfits.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.inspection.checks.strapdown import Strapdown, polynomials, windows
from msnav.inspection.sample import SensorSeries

_LEAST_WINDOWS = 4
_MOST_WINDOWS = 16
_WEAKEST = 0.1  # of a strong window's signal
_FLOOR = 1e-3  # so that one window that fits by chance decides nothing
_LEAST_SIGNAL_M = 0.02
_LEAST_TILTING_M = 0.04  # more than a walker's sway, in which tilt and acceleration go together


@dataclass(frozen=True, eq=False)
class Readings:
    """What each of c ways of reading the gyro gives, on the grid of a Strapdown."""

    tracks: Array  # (n + 1, c, 3)
    headings: Array  # (n + 1, c) complex: the integral of exp(i yaw)


class Comparison(Protocol):
    def misfits(self, readings: Readings, shifts: Array) -> Array:
        """(2, s, c): for the accelerometer as it is and negated, and each shift of the fixes' times."""


def _telling(signal: Array) -> Array:
    """The indices of the windows with a strong signal."""
    order = np.argsort(-signal)[:_MOST_WINDOWS]
    return order[signal[order] > _WEAKEST * signal[order[:3]].min(initial=np.inf)]


def _combined(residual: Array, signal: Array, covered: Array) -> Array:
    """From residuals (2, s, w, c), signals (w,), and whether the IMU covers each window (s, w)."""
    logs = np.log(np.maximum(residual / signal[:, None], _FLOOR)) * covered[..., None]
    count = covered.sum(axis=1)[:, None]
    enough = count >= max(_LEAST_WINDOWS, len(signal) / 2)
    return np.where(enough, np.exp(logs.sum(axis=2) / np.maximum(count, 1)), np.inf)


def _across(tracks: Array, basis: Array) -> Array:
    """What a parabola leaves of tracks (..., w, c, k, 3), as complex numbers in the plane across its axis.

    That axis is the mean specific force, which is near the vertical.
    """
    terms = basis[:, None].swapaxes(-1, -2) @ tracks
    axis = terms[..., 2, :] / np.maximum(np.linalg.norm(terms[..., 2, :], axis=-1, keepdims=True), 1e-12)
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin(axis=-1)])
    first /= np.maximum(np.linalg.norm(first, axis=-1, keepdims=True), 1e-12)
    level = (tracks - basis[:, None] @ terms) @ np.stack((first, np.cross(axis, first)), axis=-1)
    return level[..., 0] + 1j * level[..., 1]


def _power(values: Array) -> Array:
    return np.sum(values.real**2 + values.imag**2, axis=-1)


class Acceleration:
    """Any platform: the changes of its acceleration shape the fixes' track as they shape the IMU's."""

    def __init__(self, imu: Strapdown, fixes: SensorSeries, length: float) -> None:
        index = windows(fixes.times, length, 8, overlap=3)
        index = index[:, :: max(index.shape[1] // 16, 1)]
        times, places = fixes.times[index], fixes.values[index]
        places[..., 2] += 0.5 * STANDARD_GRAVITY * (times - times[:, :1]) ** 2
        basis = polynomials(times)
        shapes = _across(places[:, None], basis)
        signal = _power(shapes)[:, 0]
        kept = _telling(signal * (signal > times.shape[1] * _LEAST_SIGNAL_M**2))
        self._imu, self._times, self._basis, self._shapes = imu, times[kept], basis[kept], shapes[kept]

    def misfits(self, readings: Readings, shifts: Array) -> Array:
        times, signal = self._times + shifts[:, None, None], _power(self._shapes)
        own = _across(self._imu.at(readings.tracks, times).swapaxes(-2, -3), self._basis)
        # Negating the accelerometer mirrors the shape. The heading is the one that fits best.
        common = np.abs(np.sum(np.array((own.conj(), own)) * self._shapes, axis=-1))
        residual = signal + _power(own) - 2 * common
        return _combined(residual, signal[:, 0], self._imu.covers(times[..., 0], times[..., -1]))


class GroundCourse:
    """A platform that moves along one axis: its course turns as the gyro does.

    One that ``reverses`` may move either way, but then a right angle to the left looks like one to the right.
    """

    def __init__(self, imu: Strapdown, fixes: SensorSeries, step: float, reverses: bool) -> None:
        self._reverses = reverses
        marks = np.unique(fixes.times // step, return_index=True)[1]
        index = marks[windows(fixes.times[marks], 8 * step, 8, overlap=4)]
        chords = np.diff(fixes.values[index, 0] + 1j * fixes.values[index, 1])
        signal = self._off_line(chords)
        kept = _telling(signal * (signal > chords.shape[1] * _LEAST_SIGNAL_M**2))
        self._imu, self._times, self._chords = imu, fixes.times[index[kept]], chords[kept]

    def _off_line(self, chords: Array) -> Array:
        """The sum of their squared distances from the line, or the direction, that fits them best."""
        if self._reverses:
            return 0.5 * (_power(chords) - np.abs(np.sum(chords**2, axis=-1)))
        return 2 * (_power(chords) - np.abs(np.sum(chords * np.abs(chords), axis=-1)))

    def misfits(self, readings: Readings, shifts: Array) -> Array:
        times = self._times + shifts[:, None, None]
        ahead = np.diff(self._imu.at(readings.headings, times).swapaxes(-1, -2))
        ahead /= np.maximum(np.abs(ahead), 1e-12)
        residual = self._off_line(np.array((ahead.conj(), ahead)) * self._chords[:, None])
        return _combined(
            residual, self._off_line(self._chords), self._imu.covers(times[..., 0], times[..., -1])
        )


class Gravity:
    """A platform that tilts more than it accelerates: the gyro explains how gravity moves in the body."""

    def __init__(self, imu: Strapdown, length: float) -> None:
        times = imu.times[windows(imu.times, length, 8)[:, ::2]]
        basis, unturned = polynomials(times), imu.twice_integrated(imu.forces)
        signal = _power(_across(imu.at(unturned, times)[:, None], basis))[:, 0]
        kept = _telling(signal * (signal > times.shape[1] * _LEAST_TILTING_M**2))
        self._imu, self._times, self._basis, self._signal = imu, times[kept], basis[kept], signal[kept]

    def misfits(self, readings: Readings, shifts: Array) -> Array:
        residual = _power(_across(self._imu.at(readings.tracks, self._times).swapaxes(-2, -3), self._basis))
        covered = self._imu.covers(self._times[None, :, 0], self._times[None, :, -1])
        return _combined(np.array((residual, residual))[:, None], self._signal, covered)


def readings_of(imu: Strapdown, gyros: Array) -> Readings:
    yaws = imu.integral(imu.rates @ (imu.up @ gyros).T)
    return Readings(imu.track(imu.attitudes(gyros)), imu.integral(np.exp(0.5j * (yaws[1:] + yaws[:-1]))))


def against_fixes(imu: Strapdown, fixes: SensorSeries) -> list[Comparison]:
    """Short windows suit precise fixes and lively motion, and long ones the opposite."""
    if len(fixes) < 2:
        return []
    return [
        *(Acceleration(imu, fixes, length) for length in (6.0, 12.0, 24.0)),
        *(GroundCourse(imu, fixes, step, reverses=False) for step in (2.0, 5.0, 12.0)),
        GroundCourse(imu, fixes, 3.0, reverses=True),
    ]
