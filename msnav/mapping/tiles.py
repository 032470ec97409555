"""The map, a tile at a time: submaps merged at their final poses, less what moved, and the grid for Nav2."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.mapping.centroids import Centroids
from msnav.mapping.submap import Submaps, sight_of
from msnav.mapping.visibility import Views, Votes

CELLS = 256  # voxels along a tile's side
UNKNOWN, FREE, OCCUPIED = 0, 1, 2  # where cells are merged, the greater wins
_MARGIN_VOXELS = 2.0  # by which a ray must pass a point to have seen through it
_STEP_M = 0.25  # lower things, such as kerbs, are no obstacles
_GROUND_WINDOW_M = 3.0  # wider than a parked car
_GAP_M = 0.6  # between two returns from the ground, across which it is taken to go on
_LIFTED_M, _KNEE_M, _MOVER_M = 0.2, 0.7, 2.2  # heights: where remnants begin and mostly end, and of a person
_STEEPEST = 0.15  # slope of the ground, from below the nearest view


@dataclass(frozen=True, eq=False)
class TilePlan:
    square: tuple[int, int]
    voxel_m: float
    obstacle_height_m: float
    numbers: list[int]  # of the submaps that may reach it
    poses: Array  # (n, 4, 4)
    sights_m: list[float]


class MapTile(NamedTuple):
    points: Array  # (n, 4) x, y, z and intensity
    grid: Array  # (CELLS, CELLS) uint8, by x and then y
    moved: int  # points that were removed


def plan_tiles(nodes: Array, numbers: Array, poses: Array, voxel_m: float, height_m: float) -> list[TilePlan]:
    """``numbers`` chooses among all ``nodes`` and their ``poses``."""
    reaching = defaultdict(list)
    for number in numbers.tolist():
        corners = Pose.from_matrix(poses[number]).apply(np.array(list(product(*nodes["box"][number].T))))
        corners = np.vstack((corners, poses[number, :3, 3]))[:, :2] // (CELLS * voxel_m)
        spans = (range(int(axis.min()), int(axis.max()) + 1) for axis in corners.T)
        for square in product(*spans):
            reaching[square].append(number)
    return [
        TilePlan((i, j), voxel_m, height_m, own, poses[own], [sight_of(r) for r in nodes["range_m"][own]])
        for (i, j), own in sorted(reaching.items())
    ]


def build_tile(submaps: Submaps, plan: TilePlan) -> MapTile:
    side, cloud = CELLS * plan.voxel_m, Centroids(plan.voxel_m)
    corner, places = side * np.array(plan.square), []
    for number, pose in zip(plan.numbers, plan.poses, strict=True):
        cloud.add(*submaps.cloud(number), Pose.from_matrix(pose), np.r_[corner, corner + side])
        places.append(Pose.from_matrix(pose).apply(submaps.track(number).positions))
    points, intensities = cloud.cloud()
    middles = corner + plan.voxel_m * (np.indices((CELLS, CELLS)).reshape(2, -1).T + 0.5)
    path = np.vstack(places)
    coarse = middles.reshape(CELLS, CELLS, 2)[4::8, 4::8]
    distances, nearest = (np.kron(a, np.ones((8, 8), int)) for a in cKDTree(path[:, :2]).query(coarse))
    heights = path[nearest, 2]  # of the vehicle, where it came nearest to each cell

    solid = Votes(points, _MARGIN_VOXELS * plan.voxel_m)
    air = Votes(np.c_[middles, heights.ravel()], plan.voxel_m)
    for number, pose, sight, track in zip(plan.numbers, plan.poses, plan.sights_m, places, strict=True):
        if _gaps(track, corner, side).min() < sight:
            views = submaps.views(number)
            views = Views(pose @ views.poses, views.depths)
            solid.add(views, sight)
            air.add(Views(views.poses[::2], views.depths[::2]), sight)
    cells = tuple(np.clip((points[:, :2] - corner) // plan.voxel_m, 0, CELLS - 1).astype(int).T)
    above = points[:, 2] - _ground(cells, points[:, 2], plan.voxel_m)[cells]
    kept = ~_with_remnants(solid, cells, above, plan.voxel_m)
    ground = kept & (above <= _STEP_M) & (points[:, 2] < (heights + _STEEPEST * distances)[cells])
    grid = ndimage.grey_closing(
        np.where(_count(cells, ground), FREE, UNKNOWN), round(_GAP_M / plan.voxel_m) | 1
    )
    grid[air.through.reshape(CELLS, CELLS) > 0] = FREE
    grid[_count(cells, kept & (above > _STEP_M) & (above < plan.obstacle_height_m)) > 0] = OCCUPIED
    return MapTile(np.c_[points, intensities][kept], grid.astype(np.uint8), int(len(kept) - kept.sum()))


def _gaps(places: Array, corner: Array, side: float) -> Array:
    return np.linalg.norm(places[:, :2] - np.clip(places[:, :2], corner, corner + side), axis=1)


def _count(cells: tuple[Array, ...], which: Array) -> Array:
    return np.bincount((cells[0] * CELLS + cells[1])[which], minlength=CELLS**2).reshape(CELLS, CELLS)


def _ground(cells: tuple[Array, ...], heights: Array, voxel_m: float) -> Array:
    """The morphological opening of the lowest points, which keeps slopes and removes what stands on them."""
    lowest, window = np.full((CELLS, CELLS), np.inf), round(_GROUND_WINDOW_M / voxel_m) | 1
    np.minimum.at(lowest, cells, heights)
    eroded = ndimage.minimum_filter(lowest, window)
    opened = ndimage.maximum_filter(np.where(np.isfinite(eroded), eroded, -np.inf), window)
    # Where the floor was hardly seen, the opening would climb the walls.
    return np.minimum(opened, eroded + _STEEPEST * _GROUND_WINDOW_M / 2)


def _with_remnants(votes: Votes, cells: tuple[Array, ...], above: Array, voxel_m: float) -> Array:
    """What moved, and what is left below it: no ray passes between a wheel or a foot and the ground."""
    moved, raised = votes.moved, (above > _LIFTED_M) & (above < _MOVER_M)
    window = round(_GAP_M / voxel_m) | 1
    gone, left = (
        ndimage.uniform_filter(1.0 * _count(cells, raised & kind), window) for kind in (moved, ~moved)
    )
    standing = _count(cells, raised & (above > _KNEE_M) & (votes.seen > 2 * votes.through + 1)) > 0
    return moved | (raised & ((gone > 0.5 * left) & ~standing)[cells])
