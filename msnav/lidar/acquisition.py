"""The search for a start when the velocity is unknown, as at a start on a motorway or after a long tunnel."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.lidar.ground import level_axes
from msnav.lidar.patches import Patches
from msnav.lidar.surfels import SurfelMap

SPACING = 0.35  # m between the shifts that are tried
MAX_SHIFT = 7.0  # m: 250 km/h at 10 Hz
MAX_LOOKUPS = 60_000
VOTERS_PER_FACE = 10
TOLERANCE = 0.4  # m from a surfel, at which a patch's vote has fallen to nothing
MOVABLE_VOTE = 0.1  # what a cluster that could be a vehicle counts for
RIVAL_DISTANCE = 1.0  # m from the best shift
RIVAL_SHARE = 0.55  # of the best shift's votes, from which the search is in doubt


@dataclass(frozen=True, slots=True, eq=False)
class InitialGuess:
    pose: Pose
    doubt: Array | None = None  # the direction in the map in which another shift fits about as well


def search(
    patches: Patches, surfels: SurfelMap, predicted: Pose, covariance: Array, up: Array
) -> InitialGuess:
    """The level shift of ``predicted`` that most clusters vote for, within its (6, 6) covariance.

    Votes are counted by cluster, so a lorry alongside has less say than one lamp post. Those along and across
    the scene are multiplied, so long walls cannot outvote the few things that face the travel.
    """
    floor = patches.normals[patches.clusters < 0].sum(axis=0) + up
    level = level_axes(floor / np.linalg.norm(floor))[:2]
    upright = np.flatnonzero((patches.clusters >= 0) & (np.abs(patches.normals @ up) < 0.7))
    flat = patches.normals[upright] @ level.T
    axes = np.linalg.eigh(flat.T @ flat)[1].T @ level
    shifts = _shifts(axes @ predicted.rotation.T, covariance[:3, :3]) @ axes
    if len(upright) == 0 or len(shifts) == 1:
        return InitialGuess(predicted)
    facing = np.abs(patches.normals[upright] @ axes.T).argmax(axis=1)
    groups = 2 * patches.clusters[upright] + facing
    chosen = _spread_over_groups(groups, MAX_LOOKUPS // len(shifts))
    voters, groups = patches.select(upright[chosen]), groups[chosen]
    say = np.where(voters.movable, MOVABLE_VOTE, 1.0) / np.maximum(np.bincount(groups)[groups], 2)
    votes = _agreement(voters, shifts, surfels, predicted) @ (say[:, None] * np.eye(2)[facing[chosen]])
    return _elect(votes + MOVABLE_VOTE, shifts, predicted)


def _elect(votes: Array, shifts: Array, predicted: Pose) -> InitialGuess:
    """The best shift by (shifts, 2) votes. A distant one that nearly equals it on both is a doubt."""
    best = (votes.prod(axis=1) - 1e-6 * np.linalg.norm(shifts, axis=1)).argmax()
    offsets = shifts - shifts[best]
    rivals = (votes / votes[best]).min(axis=1) * (np.linalg.norm(offsets, axis=1) > RIVAL_DISTANCE)
    doubt = predicted.rotation @ offsets[rivals.argmax()] if rivals.max() > RIVAL_SHARE else None
    return InitialGuess(predicted @ Pose(np.eye(3), shifts[best]), doubt)


def _shifts(axes: Array, covariance: Array) -> Array:
    """A grid (n, 2) on two axes, out to three sigma."""
    half = int(MAX_SHIFT / SPACING)
    grid = (np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1).T - half) * SPACING
    information = np.linalg.inv(axes @ covariance @ axes.T + (SPACING / 4.0) ** 2 * np.eye(2))
    return grid[((grid @ information) * grid).sum(axis=1) < 9.0]


def _spread_over_groups(groups: Array, count: int) -> Array:
    """At most ``count`` indices, taken from the groups in turn."""
    scrambled = np.arange(len(groups)) * 0.618 % 1.0
    order = np.argsort(groups + scrambled)
    turn = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return order[np.argsort(turn, kind="stable")[: min(count, np.count_nonzero(turn < VOTERS_PER_FACE))]]


def _agreement(voters: Patches, shifts: Array, surfels: SurfelMap, pose: Pose) -> Array:
    """(shifts, voters), from 0 to 1: how well each shifted patch lies on the map."""
    copies = voters.select(np.tile(np.arange(len(voters)), len(shifts)))
    points = (shifts[:, None] + voters.points).reshape(-1, 3)
    _, planes = surfels.nearest(replace(copies, points=points), pose, 0.0)
    residuals = np.einsum("ij,ij->i", planes[:, :3], pose.apply(points)) - planes[:, 3]
    agreement = np.maximum(1.0 - (residuals / TOLERANCE) ** 2, 0.0) ** 2 * np.isfinite(planes[:, 4])
    return agreement.reshape(len(shifts), -1)
