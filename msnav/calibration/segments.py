"""Cut a path into segments of a few seconds, and give each a start for its own unknowns."""

from __future__ import annotations

import numpy as np

from msnav.calibration.inertial import covered, excerpt
from msnav.calibration.model import CLOCK, GRAVITY, LEVEL, VELOCITY, Segment, compare, gyro_frame
from msnav.calibration.path import SensorPath
from msnav.geometry import rotations, so3
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import STANDARD_GRAVITY
from msnav.survey.adjust.factors.inertial import ImuSeries

MARGIN_S = 0.3  # of samples on either side, within which the clock offset may move
FEWEST_SEGMENTS, MOST_SEGMENTS = 6, 30

_FEWEST_STEPS, _MOST_STEPS = 6, 70
_LONGEST_S = 16.0


def cut(imu: ImuSeries, path: SensorPath, offset: float, good: Array) -> list[tuple[Segment, Array]]:
    """The segments that turn most, each with the indices of its steps. None spans a gap of the IMU."""
    starts, ends = path.times[:-1] + offset - MARGIN_S, path.times[1:] + offset + MARGIN_S
    usable = np.flatnonzero(covered(imu, starts, ends) & (ends - starts < 0.25 * _LONGEST_S))
    if not len(usable):
        return []
    usual = float(np.median(np.diff(path.times)[usable]))
    size = max(min(len(usable) // FEWEST_SEGMENTS, _MOST_STEPS, int(_LONGEST_S / usual)), _FEWEST_STEPS)
    segments = [
        (
            Segment(path.through(np.r_[part, part[-1] + 1]), excerpt(imu, starts[part[0]], ends[part[-1]])),
            part,
        )
        for run in np.split(usable, np.flatnonzero(np.diff(usable) > 1) + 1)
        for part in np.array_split(run, max(round(len(run) / size), 1))
        if good[part].sum() >= _FEWEST_STEPS - 1
    ]
    segments.sort(key=lambda pair: -_liveliness(pair[0].imu))
    return segments[:MOST_SEGMENTS]


def _liveliness(imu: ImuSeries) -> float:
    """How far the turning strays from a steady one: vibration integrates to nothing."""
    rates = imu.rates - imu.rates.mean(axis=0)
    return float(np.cumsum(rates * imu.interval, axis=0).std(axis=0).sum())


def levelled(segment: Segment, x: Array, good: Array) -> Array:
    """``x`` with the velocity and the level frame that fit the good steps, given all else."""
    x, path = x.copy(), segment.path
    times = path.times + x[CLOCK]
    spans, middles = np.diff(times)[good, None], (0.5 * (times[1:] + times[:-1]) - segment.imu.times[0])[good]
    gravity = np.array((0.0, 0.0, -STANDARD_GRAVITY - x[GRAVITY]))
    if path.attitudes is None:  # the velocities, less free fall, are the IMU's in other axes
        felt = np.diff(gyro_frame(segment, x).motion(times)[1], axis=0)[good] / spans
        seen = path.shifts[good] / spans - np.outer(middles, gravity)
        weights = 1.0 / (1.0 + _roughness(seen) ** 2)[:, None]
        felt, seen = (values - (weights * values).sum(axis=0) / weights.sum() for values in (felt, seen))
        level = so3.nearest((weights * felt).T @ seen)
    else:  # the velocities that the IMU does not explain are those of free fall
        x[VELOCITY], x[LEVEL] = 0.0, 0.0
        unexplained = compare(segment, x, False).residuals[0, good] / spans + np.outer(middles, gravity)
        level = so3.nearest(np.outer(np.polyfit(middles, unexplained, 1)[0], gravity))
    x[LEVEL] = rotations.to_rotvec(level)
    x[VELOCITY] += np.median(compare(segment, x, False).residuals[0, good] / spans, axis=0)
    return x


def _roughness(values: Array) -> Array:
    """How far each row lies from its neighbours' mean, against the usual."""
    bends = np.pad(np.linalg.norm(np.diff(values, 2, axis=0), axis=1), 1, "edge")
    return bends / (5.0 * np.median(bends) + 1e-9)
