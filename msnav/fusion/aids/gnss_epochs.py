"""Turn GNSS messages into what the filter fuses: positions, velocities and baselines in ``map``."""

import logging
from collections import Counter, deque
from typing import NamedTuple

import numpy as np

from msnav.core.imu_buffer import ImuBuffer
from msnav.core.measurements import GnssHeading, GnssReading, GnssVelocity
from msnav.fusion.aids.gnss_heading import Bearing
from msnav.fusion.settings import GnssSettings
from msnav.geometry.arrays import Array
from msnav.geometry.matrices import cholesky
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame

BASELINE_TOLERANCE = 0.025  # metres by which the measured distance between the antennas may be off
_LONGEST_PAIRING = 450_000_000  # the first antenna's track is interpolated over no more than this
_TOGETHER = 100_000
_SMALLEST_VARIANCE = 1e-3**2
_UNSTATED = np.diag((1.0, 1.0, 2.0))

log = logging.getLogger(__name__)


class Position(NamedTuple):
    stamp: int
    position: Array
    root: Array  # (3, 3) square root of the covariance


class Velocity(NamedTuple):
    stamp: int
    velocity: Array
    axes: Array  # (2 or 3, 3) the local directions that were measured; `velocity` is along these
    root: Array


class Baseline(NamedTuple):
    """The vector from the first antenna to the second, a moment before ``stamp``."""

    stamp: int
    vector: Array
    root: Array
    age: float  # seconds
    turn: Array  # the gyro's uncorrected rotation since then


GnssEpoch = Position | Velocity | Baseline | Bearing


class GnssEpochs:
    def __init__(self, settings: GnssSettings, frame: LocalFrame, counts: Counter[str]) -> None:
        self._settings, self.frame, self._counts = settings, frame, counts
        self._map_from_level = np.eye(3)
        self._track: deque[Position] = deque(maxlen=3)
        self._unpaired: deque[Position] = deque(maxlen=20)

    def convert(self, message: GnssReading, imu: ImuBuffer) -> list[GnssEpoch]:
        if isinstance(message, GnssHeading):
            return self._bearing(message)
        if isinstance(message, GnssVelocity):
            size = 3 if np.isfinite(message.velocity[2]) else 2
            root = _root(message.covariance, self._settings.velocity_sigma_m_s)[:size, :size].copy()
            return [
                Velocity(message.stamp, message.velocity[:size], self._map_from_level.T[:size].copy(), root)
            ]
        self._map_from_level = self.frame.from_level(message.latitude, message.longitude)
        position = self.frame.from_geodetic(message.latitude, message.longitude, message.height)
        root = self._map_from_level.dot(_root(message.covariance, self._settings.sigma_m))
        fix = Position(message.stamp, position, root)
        if message.antenna:
            self._unpaired.append(fix)
            return []
        self._track.append(fix)
        baselines = [self._baseline(second, imu) for second in self._unpaired]
        self._unpaired.clear()
        return [fix, *filter(None, baselines)]

    def _bearing(self, message: GnssHeading) -> list[GnssEpoch]:
        if self._settings.heading_offset_deg is not None:
            return [Bearing.of(message, self._map_from_level, self._settings)]
        if not self._counts["gnss_heading.unplaced"]:
            log.warning(
                "The receiver's heading is not used: set gnss.heading_offset_deg, to 0 if its antennas lie "
                "along the IMU's x axis."
            )
        self._counts["gnss_heading.unplaced"] += 1
        return []

    def _baseline(self, second: Position, imu: ImuBuffer) -> Baseline | None:
        settings, newest = self._settings, self._track[-1]
        if settings.second_lever_arm_m is None:
            if not self._counts["gnss2.unplaced"]:
                log.warning("The second antenna is not used: set gnss.second_lever_arm_m.")
            self._counts["gnss2.unplaced"] += 1
            return None
        first = self._first_antenna_at(second.stamp)
        if first is None:
            self._counts["gnss2.unpaired"] += 1
            return None
        length = np.linalg.norm(np.subtract(settings.second_lever_arm_m, settings.lever_arm_m or (0, 0, 0)))
        if abs(np.linalg.norm(second.position - first) - length) > BASELINE_TOLERANCE:
            self._counts["gnss2.wrong_length"] += 1
            return None
        age, samples = (newest.stamp - second.stamp) * 1e-9, imu.between(second.stamp, newest.stamp)
        turn = samples[:, :3].mean(axis=0) * age if len(samples) else np.zeros(3)
        root = cholesky(second.root @ second.root.T + newest.root @ newest.root.T)
        return Baseline(newest.stamp, second.position - first, root, age, turn)

    def _first_antenna_at(self, stamp: int) -> Array | None:
        """By the parabola through the last three fixes: a line would cut corners by centimetres."""
        track = self._track
        if track[-1].stamp - stamp <= _TOGETHER:
            return track[-1].position
        if len(track) < 3 or stamp < track[0].stamp or track[2].stamp - track[0].stamp > 2 * _LONGEST_PAIRING:
            return None
        seconds = np.array([fix.stamp - stamp for fix in track]) / SECOND
        return np.linalg.solve(np.vander(seconds), np.array([fix.position for fix in track]))[2]


def _root(covariance: Array | None, unstated: float) -> Array:
    if covariance is None:
        return unstated * _UNSTATED
    return cholesky(covariance + _SMALLEST_VARIANCE * np.eye(3))
