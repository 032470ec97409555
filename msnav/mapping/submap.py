"""A submap: a short stretch of a run, taken to be rigid. Its frame is level, and lies at its middle scan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.trajectory import Trajectory
from msnav.mapping.registration import Surfels
from msnav.mapping.visibility import Views

# All that stays in memory of a submap. Covariances of poses are as in ``registration``.
NODE = np.dtype(
    [
        ("stamp", "i8"),  # of the middle scan
        ("duration_s", "f8"),
        ("way_m", "f8"),  # travelled since the recording began
        ("range_m", "f8"),  # the median of the scans' ranges, which sets every length
        ("voxel_m", "f8"),
        ("box", "f8", (2, 3)),  # the corners of its points
        ("odometry", "f8", (4, 4)),  # its pose by odometry alone
        ("step_covariance", "f8", (6, 6)),  # of that pose, against the submap before
        ("inner_covariance", "f8", (6, 6)),  # of its last points against its first: how far it is from rigid
        ("tilt_sigma", "f8"),  # of its z against gravity; infinite with no IMU
        # Where the filter placed it on Earth, if it did: the origin of that run's `map`, or NaN; the submap's
        # pose there; the point of the submap at which that was taken; and the errors of place and heading.
        ("origin", "f8", 3),
        ("fix", "f8", (4, 4)),
        ("fix_at", "f8", 3),
        ("fix_covariance", "f8", (3, 3)),
        ("heading_sigma", "f8"),
    ]
)


@dataclass(frozen=True, eq=False)
class Submap:
    node: Array  # one NODE
    track: Trajectory  # of the body, at each scan
    points: Array  # (n, 3) float32, one a voxel
    intensities: Array
    surfels: Surfels
    views: Views


class Submaps(Protocol):
    """Submaps that are kept somewhere, by number. It must be small enough to send with a task."""

    def track(self, number: int) -> Trajectory: ...
    def cloud(self, number: int) -> tuple[Array, Array]: ...
    def surfels(self, number: int) -> Surfels: ...
    def views(self, number: int) -> Views: ...


def default_voxel(range_m: float) -> float:
    return 0.05 if range_m < 4.0 else 0.1 if range_m < 8.0 else 0.2


def length_of(range_m: float) -> float:
    """How far a submap's track reaches."""
    return float(np.clip(2.0 * range_m, 2.0, 30.0))


def radius_of(range_m: float) -> float:
    """Of a surfel."""
    return float(np.clip(0.08 * range_m, 0.25, 0.8))


def sight_of(range_m: float) -> float:
    """How far a view tells what is free."""
    return float(np.clip(4.0 * range_m, 10.0, 40.0))
