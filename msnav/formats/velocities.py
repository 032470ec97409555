"""Velocities that a driver gives in its own way, brought to msnav's conventions."""

from __future__ import annotations

import numpy as np

from msnav.core.input_settings import InputSettings, axes_matrix
from msnav.core.measurements import GnssVelocity, OdometryUpdate, WheelSpeed
from msnav.formats.text.pos import FASTEST_M_S
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND

_SHORTEST_STEP = 8 * SECOND // 100  # over less, jitter in the stamps would show in the speed
_LONGEST_STEP = SECOND


def in_enu(measured: GnssVelocity, given: InputSettings) -> GnssVelocity | None:
    """In east-north-up axes and m/s; None if the settings leave it out."""
    if given.gnss_velocity_axes == "none":
        return None
    if (given.gnss_velocity_axes, given.gnss_velocity_scale) == ("enu", 1.0):
        return measured
    convert = axes_matrix(given.gnss_velocity_axes) * given.gnss_velocity_scale
    level, up = convert[:2, :2] @ measured.velocity[:2], convert[2, 2] * measured.velocity[2]  # up may be NaN
    covariance = None if measured.covariance is None else convert @ measured.covariance @ convert.T
    return GnssVelocity(measured.stamp, np.append(level, up), covariance)


class PoseDifferencer:
    """The wheel speed from an odometry's poses, stamped half-way between the two that give it."""

    def __init__(self) -> None:
        self._last: tuple[int, Pose] | None = None

    def push(self, stamp: int, pose: Pose, scale: float) -> WheelSpeed | None:
        since, before = self._last or (0, pose)
        if 0 <= stamp - since < _SHORTEST_STEP:
            return None
        self._last = stamp, pose
        if not 0 < stamp - since <= _LONGEST_STEP:
            return None
        step = OdometryUpdate.from_step("lidar", stamp, before, pose, (stamp - since) / SECOND, None)
        forward, left, _ = (scale * step.velocity).tolist()
        return WheelSpeed((since + stamp) // 2, forward, None, left) if abs(forward) < FASTEST_M_S else None
