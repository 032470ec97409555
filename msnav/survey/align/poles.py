"""Poles, as the thesis on RILA finds them: off the ground, with level normals, and clustered by DBSCAN."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from msnav.cloud.moments import neighbourhoods, principal_axes
from msnav.cloud.store import TILE_M, TileView
from msnav.cloud.voxels import voxel_keys
from msnav.geometry.arrays import Array

REACH_M, FEWEST_POINTS = 1.0, 20  # DBSCAN's two parameters
_GROUND_CELL_M, _ABOVE_GROUND_M = 2.0, 0.5
_NORMAL_RADIUS_M, _LEVEL = 0.3, 0.2  # a normal is level if its z is less than this
_SHORTEST_M, _WIDEST_M = 2.0, 1.5
_LINK_CELL_M = 0.25  # core points in one such cell are linked as one, which bounds the pairs on a wall


def _cells(points: Array, size: float) -> tuple[Array, Array]:
    """The first point of each cell, and each point's cell."""
    keys = voxel_keys(points - points.min(axis=0), size, 0)
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def dbscan(points: Array) -> Array:
    """Each point's cluster, or -1."""
    distances, _ = cKDTree(points).query(points, [FEWEST_POINTS], distance_upper_bound=REACH_M)
    cores = points[np.isfinite(distances[:, 0])]
    if not len(cores):
        return np.full(len(points), -1)
    firsts, cells = _cells(cores, _LINK_CELL_M)
    pairs = cKDTree(cores[firsts]).query_pairs(REACH_M, output_type="ndarray")
    links = coo_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (len(firsts), len(firsts)))
    clusters = connected_components(links, directed=False)[1][cells]
    return np.r_[clusters, -1][cKDTree(cores).query(points, distance_upper_bound=REACH_M)[1]]


def off_ground(rows: Array) -> Array:
    """The rows that lie well above the lowest of their square."""
    if not len(rows):
        return rows
    firsts, cells = _cells(rows[:, :2], _GROUND_CELL_M)
    ground = np.full(len(firsts), np.inf)
    np.minimum.at(ground, cells, rows[:, 2])
    return rows[rows[:, 2] > ground[cells] + _ABOVE_GROUND_M]


def poles_in(view: TileView) -> Array:
    """(n, 3) points of the poles whose middle is in the tile."""
    rows, poles = off_ground(view.rows(0, _WIDEST_M)), [np.empty((0, 3))]
    if not len(rows):
        return poles[0]
    normals = principal_axes(neighbourhoods(rows, rows, _NORMAL_RADIUS_M)["covariance"])[1][:, 0]
    points = rows[np.abs(normals[:, 2]) < _LEVEL, :3]
    clusters = dbscan(points)
    for number in range(clusters.max(initial=-1) + 1):
        pole = points[clusters == number]
        size, tile = np.ptp(pole, axis=0), np.floor(pole[:, :2].mean(axis=0) / TILE_M)
        if size[2] > _SHORTEST_M and np.hypot(*size[:2]) < _WIDEST_M and tuple(tile) == view.tile:
            poles.append(pole)
    return np.concatenate(poles)
