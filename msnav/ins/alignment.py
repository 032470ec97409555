"""Attitude from an IMU at rest: levelling and gyrocompassing."""

import math

import numpy as np

from msnav.geometry import wgs84
from msnav.geometry.arrays import Array


def level(specific_force: Array) -> Array:
    """A rotation from the body to level axes, for any way up.

    Its heading is arbitrary: the body's x axis goes toward +x, or its z axis where x points up or down.
    """
    length = float(np.linalg.norm(specific_force))
    up = specific_force / length if length > 0.0 else np.array((0.0, 0.0, 1.0))
    left = np.cross(up, np.eye(3)[0 if abs(up[0]) < 0.8 else 2])
    left /= np.linalg.norm(left)
    return np.array((np.cross(left, up), left, up))


def gyrocompass(level_rate: Array, rate_sigma: float, latitude: float) -> tuple[float, float]:
    """The turn about the vertical that points a levelled gyro's mean rate north, and its sigma."""
    horizontal = wgs84.EARTH_RATE * math.cos(latitude)
    misfit = abs(math.hypot(level_rate[0], level_rate[1]) - horizontal)  # the gyro is no better than this
    return math.atan2(level_rate[0], level_rate[1]), max(rate_sigma, misfit) / horizontal
