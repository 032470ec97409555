"""Made-up submaps and graphs, whose true poses are known."""

import numpy as np

from msnav.geometry import rotations
from msnav.geometry.pose import Pose
from msnav.mapping.registration import find_surfels
from msnav.mapping.submap import NODE, radius_of

RANGE_M = 5.0


def pose(x=0.0, y=0.0, z=0.0, roll=0.0, pitch=0.0, yaw=0.0):
    return Pose(rotations.from_rpy(roll, pitch, yaw), np.array((x, y, z), float))


def box(low, high, rng, density=120):
    """Noisy points on the faces of a box."""
    low, size, faces = np.array(low, float), np.subtract(high, low), []
    for axis in range(3):
        shares = rng.random((int(2 * density * size.prod() / size[axis]), 3))
        shares[:, axis] = shares[:, axis] > 0.5
        faces.append(low + shares * size)
    points = np.vstack(faces)
    return points + rng.normal(0, 0.005, points.shape)


def hall(layout, rng):
    """A room about the origin, with pillars where the seed ``layout`` puts them."""
    places = np.random.default_rng(layout)
    half = places.uniform(5, 8, 2)
    pillars = [
        box((x, y, -1), (x + 1.5, y + 1.5, 2), rng) for x, y in places.uniform(-half, half - 1.5, (5, 2))
    ]
    return np.vstack([box((*-half, -1), (*half, 2), rng), *pillars])


def node(odometry, way_m=0.0, shift_sigma=0.02, turn_sigma=1e-3, tilt_sigma=2e-3):
    made = np.zeros((), NODE)
    made["odometry"], made["way_m"], made["range_m"], made["origin"] = odometry.matrix, way_m, RANGE_M, np.nan
    made["step_covariance"] = np.diag(np.repeat((turn_sigma, shift_sigma), 3) ** 2)
    made["tilt_sigma"] = tilt_sigma
    return made


class Halls:
    """Submaps, each given as the layout of its hall and its pose in that hall."""

    def __init__(self, *submaps):
        self._submaps = submaps

    def cloud(self, number):
        layout, hall_from_submap = self._submaps[number]
        return hall_from_submap.inverse().apply(hall(layout, np.random.default_rng(number))), None

    def surfels(self, number):
        return find_surfels(self.cloud(number)[0], radius_of(RANGE_M), np.zeros((1, 3)))
