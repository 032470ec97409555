"""How large the scene is. The front end's lengths are those of a street, and shrink with it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.lidar.settings import LidarSettings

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
        samples = np.empty(len(points), np.float32)
        count = _sample(points, points.view(np.uint32), nearest**2, settings.max_range_m**2, samples)
        ranks = [count * 3 // 4, count * 99 // 100]
        typical, reach = (
            np.sqrt(np.partition(samples[:count], ranks)[ranks]).tolist()
            if count
            else (STREET_RANGE, STREET_REACH)
        )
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


@kernel
def _sample(points: Array, bits: Array, least: float, most: float, samples: Array) -> int:
    """The squared ranges of one usable point in 32, chosen by a hash so that no beam or order is favoured."""
    count = 0
    for i in range(len(points)):
        if np.uint32((bits[i, 0] ^ bits[i, 1]) * np.uint32(0x9E3779B1)) < np.uint32(1 << 27):
            samples[count] = square = points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2
            count += (square > least) & (square < most)
    return count
