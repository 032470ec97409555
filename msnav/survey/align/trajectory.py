"""A run's trajectory and its stated accuracy: what the methods know of it beside its points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msnav.cloud.correction import interpolate
from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class RunPath:
    seconds: Array  # of the poses, since the first
    poses: Trajectory  # in the frame of the points
    range_m: float  # the median distance of the points from the vehicle
    sigmas: tuple[Array, Array] | None  # seconds, and (n, 6) of east, north, up, roll, pitch and yaw

    def places_at(self, seconds: Array) -> Array:
        return interpolate(seconds, self.seconds, self.poses.positions)

    def directions_at(self, seconds: Array) -> Array:
        """(n, 3) level unit vectors along the track. A vehicle that stands keeps its last direction."""
        travel = (self.places_at(seconds + 0.5) - self.places_at(seconds - 0.5)) * (1.0, 1.0, 0.0)
        lengths = np.linalg.norm(travel, axis=1)
        moving = np.flatnonzero(lengths > 0.1)
        if not len(moving):
            return np.tile((1.0, 0.0, 0.0), (len(seconds), 1))
        latest = moving[np.maximum(np.searchsorted(moving, np.arange(len(seconds)), "right") - 1, 0)]
        return travel[latest] / lengths[latest, None]
