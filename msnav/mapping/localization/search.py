"""Find a levelled cloud in a map: found, ambiguous or absent.

The correlation's peaks give the place and heading, and a vote gives the height. Each such pose is refined in
six degrees of freedom, so the map and the cloud may be some degrees off level. The best is believed only if
it fits in every direction, with more than one corner, and clearly better than every other.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from msnav.cloud.store import VOXELS_M
from msnav.cloud.voxels import thin, voxel_keys
from msnav.geometry import rotations
from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.mapping.localization.correlation import REACH, Peak, Region, cell_size, find_peaks
from msnav.mapping.localization.prior_map import PriorMap
from msnav.mapping.localization.registration import (
    DIRECTIONS,
    FACING_COSINE,
    NEAR,
    MapFit,
    OrientedPoints,
    register,
)
from msnav.mapping.localization.surfels import IS_POST, NORMAL, fit_surfels

INDOORS, OUTDOORS = 1, 2  # the levels of registration. The search begins one level coarser
INDOOR_RANGE_M = 6.0  # within which three quarters of the points lie, indoors
MOST_PEAKS, MOST_FLOORS, MOST_FINALISTS = 12, 3, 5
RIVAL = 0.7  # of the best score, from which a pose is looked at more closely
COARSE_POINTS, FINE_POINTS = 600, 4000
MIN_SHARE = 0.5  # of MapFit.share
MIN_SHARE_BESIDE_WALLS, WALL_M = 0.3, 0.4  # the same without two walls, which reach so far either way
# Of the points that face some direction, this share must match at the best pose and not at a rival. Floors
# and ceilings, the last direction, need more: a map's holes are mostly there.
MIN_LEADS = np.append(np.full(len(DIRECTIONS) - 1, 0.02), 0.2)
MIN_GAINED, GAINED_FOR_LOST = (
    20,
    4,
)  # and so many points, and so many more for each that only the rival matches
MAX_TILT = math.radians(15.0)
_COARSE_REACHES, _FINE_REACHES = (5.0, 4.0, 3.0, NEAR, NEAR), (3.0, NEAR, NEAR)


class Finding(NamedTuple):
    verdict: Literal["found", "ambiguous", "absent"]
    fits: list[MapFit]  # distinct poses of the cloud in the map, best first


def level_for(points: Array) -> int:
    near = np.count_nonzero(np.einsum("ij,ij->i", points, points) < INDOOR_RANGE_M**2)
    return INDOORS if near > 0.75 * len(points) else OUTDOORS


def oriented(points: Array, level: int | None = None) -> OrientedPoints:
    """The flat parts and the posts of a plain (n, 3) cloud that was seen from its origin."""
    level = level_for(points) if level is None else level
    rows = np.column_stack((points, np.zeros(len(points)), np.ones(len(points))))
    fitted = fit_surfels(thin(rows, VOXELS_M[level]), lambda k: thin(rows, VOXELS_M[k]), level)
    centres, normals, posts = fitted[:, :3], fitted[:, NORMAL : NORMAL + 3], fitted[:, IS_POST] > 0.0
    normals[posts, :2] = centres[posts, :2] / np.hypot(*centres[posts, :2].T)[:, None]
    normals *= -np.sign(np.einsum("ij,ij->i", normals, centres))[:, None]
    return OrientedPoints(centres, normals).select(np.flatnonzero(normals.any(axis=1)))


def search(cloud: OrientedPoints, prior: PriorMap, region: Region | None = None) -> Finding:
    """``cloud`` has z up, and its origin at the sensor."""
    level = level_for(cloud.points)
    cloud = cloud.select(np.hypot(*cloud.points[:, :2].T) < REACH * cell_size(level + 1))
    cloud = cloud.select(np.unique(voxel_keys(cloud.points, VOXELS_M[level], 0), return_index=True)[1])
    # The normals are fitted again as the map's are, or fine detail would face ways that the map's does not.
    peaks = find_peaks(oriented(cloud.points, level + 1), prior, level + 1, region, MOST_PEAKS)
    coarse = _sample(cloud, COARSE_POINTS)
    fits = [
        register(coarse, prior, level + 1, pose, _COARSE_REACHES)
        for peak in peaks
        if peak.score >= RIVAL * peaks[0].score
        for pose in _at_heights(peak, coarse, prior, level + 1)
    ]
    fits = _distinct([fit for fit in fits if fit.pose.rotation[2, 2] > math.cos(MAX_TILT)], level + 1)
    fits = [fit for fit in fits[:MOST_FINALISTS] if fit.share >= RIVAL * max(fits[0].share, MIN_SHARE)]
    fine = _sample(cloud, FINE_POINTS)
    fits = _distinct([register(fine, prior, level, fit.pose, _FINE_REACHES) for fit in fits], level)
    if not fits or fits[0].share < MIN_SHARE:
        return Finding("absent", fits)
    rest = replace(fits[0], facing=fits[0].facing & ~_on_two_walls(fine, fits[0].matched)[:, None])
    if rest.share < MIN_SHARE_BESIDE_WALLS:
        return Finding("absent", fits)
    confirmed = np.count_nonzero(rest.matched & rest.facing[:, :-1].any(axis=1)) >= MIN_GAINED
    clear = confirmed and fits[0].seen == 6 and all(_beats(fits[0], rival) for rival in fits[1:])
    return Finding("found" if clear else "ambiguous", fits)


def _sample(cloud: OrientedPoints, count: int) -> OrientedPoints:
    """Points whose normals point a rare way come first, as they tell places apart."""
    x, y, z = cloud.normals.T
    bins = np.where(np.abs(z) > 0.7, 4, np.rint(np.arctan2(y, x) * (4 / math.pi)).astype(int) % 4)
    priority = np.bincount(bins, minlength=5)[bins] * (np.arange(1, len(bins) + 1) * 0.6180339887 % 1.0)
    return cloud.select(np.sort(np.argsort(priority)[:count]))


def _at_heights(peak: Peak, cloud: OrientedPoints, prior: PriorMap, level: int) -> list[Pose]:
    """The peak's pose at each height where many points meet a surface, such as on each floor."""
    pose = Pose(rotations.from_rpy(0.0, 0.0, peak.heading), np.array((peak.x, peak.y, 0.0)))
    numbers, heights = prior.heights_above(level, *cloud.moved(pose))
    step, size = 2.0 * VOXELS_M[level], len(cloud.points)
    halves = np.floor(2.0 * heights / step).astype(np.int64)
    # The bins overlap by half, and a point votes once in each.
    bins, votes = np.unique(
        np.unique(np.r_[halves, halves + 1] * size + np.tile(numbers, 2)) // size, return_counts=True
    )
    chosen: list[float] = []
    for k in np.argsort(-votes, kind="stable")[: 8 * MOST_FLOORS]:
        height = 0.5 * step * bins[k]
        if votes[k] >= RIVAL * votes.max() and all(abs(height - other) > 3.0 * step for other in chosen):
            chosen.append(height)
    return [Pose(pose.rotation, np.array((peak.x, peak.y, height))) for height in chosen[:MOST_FLOORS]]


def _distinct(fits: list[MapFit], level: int) -> list[MapFit]:
    kept: list[MapFit] = []
    for fit in sorted(fits, key=lambda fit: -(fit.share + fit.matched.mean())):
        if not any(_alike(fit.pose, other.pose, VOXELS_M[level]) for other in kept):
            kept.append(fit)
    return kept


def _alike(a: Pose, b: Pose, distance: float) -> bool:
    turn = np.linalg.norm(rotations.to_rotvec(a.rotation @ b.rotation.T))
    return bool(np.linalg.norm(a.translation - b.translation) < distance and turn < 0.05)


def _on_two_walls(cloud: OrientedPoints, matched: Array) -> Array:
    """Which points lie on the wall that matched most, or on the best one across it, by a Hough transform.

    Any corner can be laid on any other, so two walls and the ground prove nothing. The rest must fit too.
    """
    angles = np.arange(180) * math.pi / 180
    axes, taken = np.array((np.cos(angles), np.sin(angles))), np.zeros(len(matched), bool)
    offsets, square = cloud.points[:, :2] @ axes / WALL_M, np.abs(cloud.normals[:, :2] @ axes) > FACING_COSINE
    for _ in range(2):
        rows, columns = np.nonzero(square & matched[:, None])
        if len(rows):
            keys, votes = np.unique(
                np.rint(offsets[rows, columns]) * len(angles) + columns, return_counts=True
            )
            offset, column = divmod(int(keys[votes.argmax()]), len(angles))
            taken |= square[:, column] & (np.abs(offsets[:, column] - offset) < 1.0)
            square &= np.abs(axes[:, column] @ axes) < FACING_COSINE
    return taken


def _beats(best: MapFit, rival: MapFit) -> bool:
    """A paired test, so that what fits neither pose, such as people, has no say."""
    facing = best.facing.astype(float)
    gained, lost = (best.matched & ~rival.matched) @ facing, (rival.matched & ~best.matched) @ facing
    needed = np.maximum(MIN_LEADS * facing.sum(axis=0), MIN_GAINED)
    return bool((gained > needed + GAINED_FOR_LOST * lost).any() and (lost < needed + gained).all())
