"""The WGS84 ellipsoid, its normal gravity, and local east-north-up frames. Angles are in radians."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose

SEMI_MAJOR_AXIS = 6378137.0
FLATTENING = 1.0 / 298.257223563
ECCENTRICITY_SQUARED = FLATTENING * (2.0 - FLATTENING)
EARTH_RATE = 7.292115e-5
STANDARD_GRAVITY = 9.80665

_EQUATOR_GRAVITY = 9.7803253359
_SOMIGLIANA = 1.931852652458e-3
_SPIN_RATIO = 3.44978650684e-3  # centrifugal over gravitational acceleration at the equator

# The functions below take floats or arrays alike.


def radii(latitude: Any) -> tuple[Any, Any]:
    """The radii of curvature to the north (meridian) and to the east (prime vertical)."""
    w = 1.0 - ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    east = SEMI_MAJOR_AXIS / np.sqrt(w)
    return east * (1.0 - ECCENTRICITY_SQUARED) / w, east


def normal_gravity(latitude: Any, height: Any) -> Any:
    """Somigliana's gravity with the second-order height term, taken along the ellipsoid's normal."""
    s2 = np.sin(latitude) ** 2
    surface = _EQUATOR_GRAVITY * (1.0 + _SOMIGLIANA * s2) / np.sqrt(1.0 - ECCENTRICITY_SQUARED * s2)
    x = height / SEMI_MAJOR_AXIS
    return surface * (1.0 - 2.0 * (1.0 + FLATTENING + _SPIN_RATIO - 2.0 * FLATTENING * s2) * x + 3.0 * x * x)


def to_ecef(latitude: Any, longitude: Any, height: Any) -> tuple[Any, Any, Any]:
    east = radii(latitude)[1]
    axial = (east + height) * np.cos(latitude)
    z = (east * (1.0 - ECCENTRICITY_SQUARED) + height) * np.sin(latitude)
    return axial * np.cos(longitude), axial * np.sin(longitude), z


def from_ecef(x: Any, y: Any, z: Any) -> tuple[Any, Any, Any]:
    """Latitude, longitude and height by two rounds of Bowring's method, good to nanometres."""
    axial = np.hypot(x, y)
    polar = SEMI_MAJOR_AXIS * (1.0 - FLATTENING)
    latitude = np.arctan2(z, axial * (1.0 - ECCENTRICITY_SQUARED))
    for _ in range(2):
        reduced = np.arctan2((1.0 - FLATTENING) * np.sin(latitude), np.cos(latitude))
        latitude = np.arctan2(
            z + ECCENTRICITY_SQUARED / (1.0 - ECCENTRICITY_SQUARED) * polar * np.sin(reduced) ** 3,
            axial - ECCENTRICITY_SQUARED * SEMI_MAJOR_AXIS * np.cos(reduced) ** 3,
        )
    sine = np.sin(latitude)
    surface = SEMI_MAJOR_AXIS * np.sqrt(1.0 - ECCENTRICITY_SQUARED * sine * sine)
    return latitude, np.arctan2(y, x), axial * np.cos(latitude) + z * sine - surface


def ecef_from_enu(latitude: Any, longitude: Any) -> Array:
    """The local level axes as columns: (3, 3) for floats, (n, 3, 3) for arrays."""
    sp, cp, sl, cl = np.sin(latitude), np.cos(latitude), np.sin(longitude), np.cos(longitude)
    rows = np.array(((-sl, -sp * cl, cp * cl), (cl, -sp * sl, cp * sl), (0.0 * cp, cp, sp)))
    return rows if rows.ndim == 2 else np.moveaxis(rows, 2, 0)


@dataclass(frozen=True)
class LocalFrame:
    """An Earth-fixed Cartesian frame whose axes are east, north and up at its origin, such as ``map``."""

    latitude: float
    longitude: float
    height: float

    @cached_property
    def ecef_from_local(self) -> Pose:
        origin = np.array(to_ecef(self.latitude, self.longitude, self.height))
        return Pose(ecef_from_enu(self.latitude, self.longitude), origin)

    def from_geodetic(self, latitude: Any, longitude: Any, height: Any) -> Array:
        """Positions in this frame: (3,) for floats, (n, 3) for arrays."""
        frame = self.ecef_from_local
        return (np.array(to_ecef(latitude, longitude, height)).T - frame.translation) @ frame.rotation

    def to_geodetic(self, positions: Array) -> tuple[Any, Any, Any]:
        return from_ecef(*self.ecef_from_local.apply(positions).T)

    def from_level(self, latitude: Any, longitude: Any) -> Array:
        """The rotation from the east-north-up axes at another place into this frame's axes."""
        return self.ecef_from_local.rotation.T @ ecef_from_enu(latitude, longitude)
