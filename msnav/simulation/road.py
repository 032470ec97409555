"""The line along which the scene is built and the vehicle drives.

Positions are in ``world``, the east-north-up tangent frame at the scenario's origin. A place on the road
is its distance from the first waypoint.
"""

from __future__ import annotations

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from msnav.errors import InputError
from msnav.geometry.arrays import Array
from msnav.geometry.wgs84 import LocalFrame
from msnav.simulation.motion import cross
from msnav.simulation.noise import Waves, generator
from msnav.simulation.scenario import MAX_LENGTH_M

DEGREE = 5  # of every spline: an IMU away from the axle feels the third derivative of the road
_STATION_M = 1.0
_STATIONS_IN_CORNER = 3.0  # at least, so tight corners bring the stations closer
MARGIN_M = 150.0  # the road runs on past both ends, farther than a LiDAR sees
_KERNEL_SIGMAS = 6.0  # a Gaussian that is cut sooner leaves a kink that an IMU can feel
_MAX_GRADE = 0.7


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def axes_along(forward: Array, up: Array) -> Array:
    """Rotations whose x axis is ``forward`` and whose y axis is level."""
    forward = unit(forward)
    left = unit(cross(up, forward))
    return np.stack((forward, left, cross(forward, left)), axis=-1)


def vertical(world: LocalFrame, points: Array) -> Array:
    """The ellipsoid's normal at each point."""
    latitude, longitude, _ = world.to_geodetic(points)
    return world.from_level(latitude, longitude)[..., 2]


class Road:
    """A smooth curve through points that lie ``step`` apart from ``-MARGIN_M`` on, and round ``corners``."""

    def __init__(
        self, world: LocalFrame, points: Array, length: float, corners: Array, step: float = _STATION_M
    ) -> None:
        self.corners, self.step = corners, step
        self.world = world
        self.points = points
        self.length = length
        self.stations = np.arange(len(points)) * step - MARGIN_M
        self.spline = make_interp_spline(self.stations, points, DEGREE)
        self.up = vertical(world, points)
        self._up = make_interp_spline(self.stations, self.up, 1)

    def frames(self, distances: Array, upright: bool = False) -> tuple[Array, Array]:
        """Origins and forward-left-up axes on the road, which follow its slope unless ``upright``."""
        forward, up = self.spline(distances, 1), self._up(distances)
        if upright:
            forward = forward - up * np.sum(forward * up, axis=-1, keepdims=True)
        return self.spline(distances), axes_along(forward, up)

    def curvature(self, distances: Array) -> Array:
        return np.linalg.norm(self.spline(distances, 2), axis=-1)


def round_corners(corners: Array, corner_m: float, step: float = _STATION_M) -> tuple[Array, Array]:
    """Evenly spaced points on a smoothed polyline with its margins, and each corner's distance along it."""
    legs = np.diff(corners, axis=0)
    lengths = np.linalg.norm(legs, axis=1)
    limit = MAX_LENGTH_M * step / _STATION_M
    if lengths.sum() > limit:
        raise InputError(
            f"route: it is {lengths.sum() / 1e3:.0f} km long, and the limit is {limit / 1e3:.0f} km. "
            "Shorten the route or duration_s."
        )
    reach = 2 * MARGIN_M + _KERNEL_SIGMAS * corner_m
    marks = np.concatenate(([0.0], np.cumsum(lengths)))
    outline = np.vstack((corners[0] - reach * unit(legs[0]), corners, corners[-1] + reach * unit(legs[-1])))
    along = np.arange(-reach, marks[-1] + reach, step)
    points = make_interp_spline([-reach, *marks, marks[-1] + reach], outline, 1)(along)
    points = gaussian_filter1d(points, corner_m / step, axis=0, mode="nearest", truncate=_KERNEL_SIGMAS)

    curve = make_interp_spline(along, points, DEGREE)
    along = along[(along > -2 * MARGIN_M) & (along < marks[-1] + 2 * MARGIN_M)]
    pace = np.maximum(np.linalg.norm(curve(along, 1), axis=1), 1e-3)  # zero only at a hairpin
    arc = CubicSpline(along, pace).antiderivative()
    distances = arc(marks) - arc(0.0)
    stations = np.arange(-MARGIN_M, distances[-1] + MARGIN_M, step)
    return curve(CubicSpline(arc(along) - arc(0.0), along)(stations)), distances


def lay_road(world: LocalFrame, corners: Array, corner_m: float, bumps_m: float) -> tuple[Road, Array]:
    """The road by waypoints whose heights count from the ellipsoid, and their distances along it."""
    legs = np.diff(corners, axis=0)
    step = min(_STATION_M, corner_m / _STATIONS_IN_CORNER)
    run = np.linalg.norm(legs[:, :2], axis=1)
    for faulty, cause in (
        (run < step, f"are less than {step:.2g} m apart"),
        (abs(legs[:, 2]) > _MAX_GRADE * run, "make too steep a slope"),
    ):
        if faulty.any():
            i = int(np.argmax(faulty))
            raise InputError(f"route.waypoints: numbers {i} and {i + 1} {cause}. Move or remove one of them.")
    points, distances = round_corners(corners, corner_m, step)
    heights = points[:, 2] + bumps_m * Waves(generator(0, "bumps"), 15.0, 60.0).at(points)
    latitude, longitude, _ = world.to_geodetic(points * (1.0, 1.0, 0.0))
    points = world.from_geodetic(latitude, longitude, world.height + heights)
    return Road(world, points, float(distances[-1]), corners, step), distances
