"""The ground around the road, and where there is room to build."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from msnav.geometry.arrays import Array
from msnav.simulation.noise import Waves, generator
from msnav.simulation.road import Road
from msnav.simulation.scenes import materials
from msnav.simulation.scenes.shapes import Shape, sheet

CELL_M = 50.0
_GRID_M = 5.0
_LEVEL_M = (14.0, 45.0)  # from the road: level ground up to the first, full relief from the second
_CORRIDOR_M = 10.0  # nothing is built this near to another stretch of the road
_SAME_STRETCH_M = 30.0
_SAME_LANE_M = 2.5


class Land:
    def __init__(self, road: Road, seed: int, depth_m: float, relief_m: float) -> None:
        self.road = road
        self._depth, self._relief = depth_m, relief_m
        self._hills = Waves(generator(seed, "land"), 30.0, 200.0)
        axes = road.frames(road.stations)[1]
        self._new = _first_visits(road, axes[..., 0])
        self._points, self._normals = road.points[self._new], axes[self._new, :, 2]
        self._tree = cKDTree(self._points[:, :2])

    def is_new(self, distances: Array) -> Array:
        """False where the route comes over the same road again, which is built only once."""
        index = np.rint((distances - self.road.stations[0]) / self.road.step).astype(int)
        return self._new[np.clip(index, 0, len(self._new) - 1)]

    def has_room(self, points: Array, offsets: Array) -> Array:
        """Whether points, meant to lie ``offsets`` from the road, keep clear of its other stretches."""
        return self._tree.query(points[..., :2])[0] >= np.minimum(abs(offsets), _CORRIDOR_M) - 0.7

    def height(self, places: Array) -> Array:
        """The ground's z at (..., 2) places: the nearest road's plane, with hills farther out."""
        distance, nearest = self._tree.query(places)
        points, normals = self._points[nearest], self._normals[nearest]
        plane = points[..., 2] - np.sum((places - points[..., :2]) * normals[..., :2], -1) / normals[..., 2]
        share = np.clip((distance - _LEVEL_M[0]) / (_LEVEL_M[1] - _LEVEL_M[0]), 0.0, 1.0)
        return plane - self._depth + self._relief * share**2 * (3 - 2 * share) * self._hills.at(places)

    def cell(self, i: int, j: int) -> Shape:
        steps = np.arange(0.0, CELL_M + _GRID_M / 2, _GRID_M)
        places = np.stack(np.meshgrid(i * CELL_M + steps, j * CELL_M + steps), axis=-1)
        return Shape.of(sheet(np.dstack((places, self.height(places)))), materials.GRASS)


def _first_visits(road: Road, forward: Array) -> Array:
    places, stations = road.points[:, :2], road.stations
    driven = (stations >= 0) & (stations <= road.length + road.step)
    covered = np.zeros(len(places), bool)
    tree = cKDTree(places)
    step = int(_SAME_STRETCH_M / road.step)
    indices = np.flatnonzero(driven)
    for first in range(0, len(indices), step):
        # Each new stretch claims the later ones that run along it, and the margins that come near it.
        stretch = indices[first : first + step]
        stretch = stretch[~covered[stretch]]
        if len(stretch) == 0:
            continue
        around = np.array(tree.query_ball_point(places[stretch[0]], _SAME_STRETCH_M + _CORRIDOR_M))
        around = around[(around > stretch[-1] + step) | (~driven[around] & (around < stretch[0] - step))]
        gaps = np.linalg.norm(places[around, None] - places[stretch], axis=2)
        along = (gaps < _SAME_LANE_M) & (abs(forward[around] @ forward[stretch].T) > 0.9)
        covered[around] |= np.where(driven[around], along.any(axis=1), (gaps < _CORRIDOR_M).any(axis=1))
    return ~covered
