"""What narrows the search: a GNSS fix, a given start, or a pose that the user points out."""

from __future__ import annotations

import cmath
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msnav.core.measurements import GnssFix, InitialState, OdometryUpdate
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.geometry.timescales import SECOND
from msnav.geometry.wgs84 import LocalFrame
from msnav.mapping.localization.correlation import Region
from msnav.mapping.localization.settings import LocalizationSettings

DATUM_M = 5.0  # by which a map may lie off its place on Earth, with room for the antenna's lever arm
UNSTATED_SIGMA_M = 3.0
HEADING_RANGE = math.radians(45.0)
_MOST_COMING = 1000  # fixes that are ahead of the scans


class _Hint(NamedTuple):
    position: Array  # (2,) in the map
    radius: float
    heading: float | None = None  # of the body's x axis


class Hints:
    """The latest hint, carried along by the odometry. A place on Earth counts only in a map that has one."""

    def __init__(
        self,
        frame: LocalFrame | None,
        settings: LocalizationSettings,
        outages_s: Sequence[tuple[float, float]],
    ) -> None:
        self._frame, self._radius, self._outages_s = frame, settings.start_radius_m, outages_s
        self._coming: deque[tuple[int, _Hint]] = deque(maxlen=_MOST_COMING)
        self._latest: tuple[_Hint, Pose] | None = None  # with the odometry's pose at that time
        self._odometry = Pose.identity()
        self._first_fix: int | None = None
        if settings.start_m:
            yaw = settings.start_yaw_deg
            self.point_out(*settings.start_m, None if yaw is None else math.radians(yaw))

    def point_out(self, x: float, y: float, heading: float | None) -> None:
        self._coming.clear()
        self._coming.append((0, _Hint(np.array((x, y)), self._radius, heading)))

    def add(self, given: GnssFix | InitialState) -> None:
        if self._frame is None:
            return
        if isinstance(given, InitialState):
            place, sigma, heading = given.frame, given.position_sigma or 0.0, heading_of(given.attitude)
            position = self._frame.from_geodetic(place.latitude, place.longitude, place.height)
            self._coming.appendleft((0, _Hint(position[:2], DATUM_M + 3.0 * sigma, heading)))
            return
        self._first_fix = self._first_fix or given.stamp
        if not any(
            first <= (given.stamp - self._first_fix) / SECOND < last for first, last in self._outages_s
        ):
            stated = given.covariance
            sigma = UNSTATED_SIGMA_M if stated is None else math.sqrt(max(stated[0, 0], stated[1, 1]))
            position = self._frame.from_geodetic(given.latitude, given.longitude, given.height)
            self._coming.append((given.stamp, _Hint(position[:2], DATUM_M + 3.0 * sigma)))

    def advance(self, update: OdometryUpdate) -> None:
        self._odometry = update.pose
        while self._coming and self._coming[0][0] <= update.stamp:
            self._latest = self._coming.popleft()[1], update.pose

    def forget(self) -> None:
        self._latest = None

    def region(self, level_from_body: Pose) -> Region | None:
        """For a levelled cloud in which the body now has this pose."""
        if self._latest is None:
            return None
        hint, then = self._latest[0], level_from_body @ self._odometry.inverse() @ self._latest[1]
        moved = -complex(*then.translation[:2])
        if hint.heading is None:
            return Region(hint.position, hint.radius + abs(moved))
        turn = hint.heading - heading_of(then.rotation)
        moved *= cmath.exp(1j * turn)
        radius = hint.radius + abs(moved) * 2.0 * math.sin(0.5 * HEADING_RANGE)
        return Region(np.add(hint.position, (moved.real, moved.imag)), radius, turn, HEADING_RANGE)


def heading_of(rotation: Array) -> float:
    return math.atan2(rotation[1, 0], rotation[0, 0])
