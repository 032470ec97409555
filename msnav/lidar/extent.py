"""How large the scene is. The front end's lengths are those of a street, and shrink with it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.lidar.settings import LidarSettings

SAMPLES = 600
NEAREST = 0.25  # m; closer returns come from the sensor's own window and housing
STREET_RANGE, STREET_REACH = 10.0, 25.0  # m: from these on, lengths have their full size
MIN_SCALE = 0.4  # smaller patches would drown in the noise of the ranges
MIN_RANGE_SHARE, MAX_MIN_RANGE = 0.1, 1.0  # of the typical range, and in m
CABIN_REACH = 6.0  # m


@dataclass(frozen=True, slots=True)
class Extent:
    typical: float  # m: three quarters of the points are nearer
    reach: float  # m: 99 % of them are
    min_range: float  # m

    @staticmethod
    def of(points: Array, settings: LidarSettings) -> Extent:
        nearest = settings.min_range_m or NEAREST
        squares = np.einsum("ij,ij->i", points, points)
        ranges = squares[(squares > nearest**2) & (squares < settings.max_range_m**2)]
        ranges = np.sqrt(np.sort(ranges[(_SPREAD * len(ranges)).astype(int)])) if len(ranges) else _NONE
        typical, reach = float(ranges[SAMPLES * 3 // 4]), float(ranges[SAMPLES * 99 // 100])
        own = min(max(MIN_RANGE_SHARE * typical, NEAREST), MAX_MIN_RANGE)
        return Extent(typical, reach, settings.min_range_m or own)

    @property
    def scale(self) -> float:
        """The factor on the sizes of patches, posts and the map's cells."""
        return min(max(self.typical / STREET_RANGE, MIN_SCALE), 1.0)

    @property
    def room(self) -> float:
        """The factor on the size of the largest thing that has room to move in the scene."""
        return min(self.reach / STREET_REACH, 1.0)

    @property
    def is_cabin(self) -> bool:
        """Whether the whole scene is small enough to move."""
        return self.reach < CABIN_REACH


_SPREAD = np.sort(np.arange(SAMPLES) * 0.6180339887 % 1.0)  # no step that could keep to one beam
_NONE = np.full(SAMPLES, STREET_REACH)
