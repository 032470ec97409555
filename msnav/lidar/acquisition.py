"""The search for a start when the velocity is unknown, as at a start on a motorway or after a long tunnel.

Patches vote on a grid of shifts. Votes are counted by face, so a lorry alongside has less say than one lamp
post. Those along and across the scene are multiplied, so long walls cannot outvote the few things that face
the travel.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msnav.geometry.arrays import Array
from msnav.geometry.pose import Pose
from msnav.lidar.ground import level_axes
from msnav.lidar.integrity import FACING
from msnav.lidar.patches import Patches
from msnav.lidar.registration import Match, register
from msnav.lidar.surfels import SurfelMap

SPACING = 0.35  # m between the shifts that are tried
MAX_SHIFT = 7.0  # m: 250 km/h at 10 Hz
RISE_SPACING, MAX_RISE, HEIGHT_VOTERS = 0.2, 2.0, 100  # the same for the height
MAX_LOOKUPS = 50_000  # in a round of voting
FINALISTS = 80  # shifts in the second round, beside those near a standstill
VOTERS_PER_FACE = 8
FACE_SIZE = 5.0  # m in a street; a fixed thing that is larger has a face in each such tile
TOLERANCE = 0.4  # m from a surfel, at which a patch's vote has fallen to nothing
FLAT_SIGMA = 0.06  # m; a surfel that is rougher counts for less, as foliage fits anywhere
MOVABLE_VOTE = 0.1  # what a cluster that could be a vehicle counts for
TIE = 0.95  # of the most votes; among such shifts the shortest is taken
RIVAL_DISTANCE = 1.0  # m from the best shift
RIVAL_VOTES = 0.3  # of the best shift's, from which another is registered too
SAME_PLACE = 0.25  # m between two fits that count as one
CHANCE_SUPPORT = VOTERS_PER_FACE  # patches that may fit at a wrong place by chance
DOUBT_SHARE = 0.33  # of the better fit's support, from which a search is in doubt


@dataclass(frozen=True, slots=True, eq=False)
class InitialGuess:
    pose: Pose
    doubt: Array | None = None  # the direction in the map in which another shift fits about as well


def search(
    patches: Patches,
    surfels: SurfelMap,
    predicted: Pose,
    covariance: Array,
    up: Array,
    rest: Array,
) -> InitialGuess:
    """Where the scan fits best, within the (6, 6) covariance of ``predicted``.

    ``rest`` is where the body would be had it stood still.
    """
    floor = patches.normals[(patches.clusters < 0) & ~patches.movable].sum(axis=0) + up
    floor /= np.linalg.norm(floor)
    start = _find_height(patches, surfels, predicted, covariance, floor, rest)
    poses = _vote(patches, surfels, start, covariance, floor, rest)
    if len(poses) == 1:
        return InitialGuess(poses[0])
    best, *others = (register(patches, surfels, predicted, covariance, pose) for pose in poses)
    faces, doubt = _faces(patches, np.zeros(len(patches), int)), None
    say = np.where(np.bincount(faces, patches.movable), MOVABLE_VOTE, 1.0)
    for other in others:
        apart = other.pose.translation - best.pose.translation
        if np.linalg.norm(apart) > SAME_PLACE:
            direction = apart / np.linalg.norm(apart)
            held, gained = (
                say @ np.minimum(np.bincount(faces, _grip(match, direction)), VOTERS_PER_FACE)
                for match in (best, other)
            )
            if held + 1.0 < DOUBT_SHARE * gained:
                best, doubt = other, None
            elif gained > min(held, max(DOUBT_SHARE * held, CHANCE_SUPPORT)):
                doubt = direction
    return InitialGuess(best.pose, doubt)


def _grip(match: Match, direction: Array) -> Array:
    """From 0 to 1 for each patch: how well it lies on a flat surfel that faces a direction."""
    facing = np.abs(match.jacobians[:, :3] @ direction) > FACING
    return facing * np.minimum(match.weights * (0.5 * FLAT_SIGMA) ** 2, 1.0) ** 2


def _find_height(
    patches: Patches, surfels: SurfelMap, predicted: Pose, covariance: Array, floor: Array, rest: Array
) -> Pose:
    """Move ``predicted`` along the floor's normal, to where floors and ceilings fit best."""
    lying, rise = np.flatnonzero(np.abs(patches.normals @ floor) > 0.9), predicted.rotation @ floor
    reach = 3.0 * np.sqrt(rise @ covariance[:3, :3] @ rise)
    if reach < RISE_SPACING or len(lying) < VOTERS_PER_FACE:
        return predicted
    steps = int(min(reach, MAX_RISE) / RISE_SPACING)
    middle = np.clip((rest - predicted.translation) @ rise, -reach, reach)
    offsets = np.arange(-steps, steps + 1)[:, None] * RISE_SPACING * floor
    voters = patches.select(lying[:: len(lying) // HEIGHT_VOTERS + 1])
    votes = _agreement(voters, offsets + middle * floor, surfels, predicted).sum(axis=1)
    return (
        predicted @ Pose(np.eye(3), offsets[_winner(votes, offsets)] + middle * floor)
        if votes.any()
        else predicted
    )


def _vote(
    patches: Patches, surfels: SurfelMap, predicted: Pose, covariance: Array, floor: Array, rest: Array
) -> list[Pose]:
    """The best level shift of ``predicted``, with a distant one and a standstill if they come near it.

    The shortest step is first.
    """
    level, upright = (
        level_axes(floor)[:2],
        patches.select(np.flatnonzero(np.abs(patches.normals @ floor) < 0.7)),
    )
    flat = upright.normals @ level.T
    axes = np.linalg.eigh(flat.T @ flat)[1].T @ level
    still = (rest - predicted.translation) @ predicted.rotation @ axes.T
    shifts = _shifts(axes @ predicted.rotation.T, covariance[:3, :3], still)
    if len(upright) == 0 or len(shifts) <= 1:
        return [predicted]
    facing = np.abs(upright.normals @ axes.T).argmax(axis=1)
    faces = _faces(upright, facing)
    turns = _in_turn(faces)
    across = facing[turns] == 1  # walls need no more voters than what faces along them has
    turns = turns[~across | (np.cumsum(across) <= max(np.count_nonzero(~across), 2 * VOTERS_PER_FACE))]

    def count(shifts: Array) -> Array:
        chosen = turns[: MAX_LOOKUPS // len(shifts)]
        voters, groups = upright.select(chosen), faces[chosen]
        say = np.where(voters.movable, MOVABLE_VOTE, 1.0) / np.maximum(np.bincount(groups)[groups], 2)
        ballots = say[:, None] * np.eye(2)[facing[chosen]]
        return _agreement(voters, shifts @ axes, surfels, predicted) @ ballots + MOVABLE_VOTE

    votes = count(shifts)
    if MAX_LOOKUPS // len(shifts) < len(turns):  # only some have voted, so the leaders go to a second round
        finalists = np.linalg.norm(shifts - still, axis=1) < RIVAL_DISTANCE
        finalists[np.argsort(votes.prod(axis=1))[-FINALISTS:]] = True
        shifts = shifts[finalists]
        votes = count(shifts)
    best = _winner(votes.prod(axis=1), shifts)
    shares = (votes / votes[best]).min(axis=1)
    rival = (shares * (np.linalg.norm(shifts - shifts[best], axis=1) > RIVAL_DISTANCE)).argmax()
    distances = np.linalg.norm(shifts - still, axis=1)
    contested = votes[best].min() > 2.0 * MOVABLE_VOTE  # else nothing faces along the scene
    chosen = {best} | {int(k) for k in (rival, distances.argmin()) if contested and shares[k] > RIVAL_VOTES}
    return [predicted @ Pose(np.eye(3), shifts[k] @ axes) for k in sorted(chosen, key=distances.__getitem__)]


def _winner(votes: Array, shifts: Array) -> int:
    return int(np.where(votes >= TIE * votes.max(), np.linalg.norm(shifts, axis=1), np.inf).argmin())


def _shifts(axes: Array, covariance: Array, still: Array) -> Array:
    """A grid (n, 2) on two axes, out to three sigma. It is moved as far as it takes to hold ``still``."""
    half = int(MAX_SHIFT / SPACING)
    centre = np.rint(still / SPACING)
    centre -= np.clip(centre, 3 - half, half - 3)
    grid = (np.indices((2 * half + 1, 2 * half + 1)).reshape(2, -1).T - half + centre) * SPACING
    information = np.linalg.inv(axes @ covariance @ axes.T + (SPACING / 4.0) ** 2 * np.eye(2))
    return grid[((grid @ information) * grid).sum(axis=1) < 9.0]


def _faces(patches: Patches, facing: Array) -> Array:
    """Number the patches by cluster and facing, and by tile but on a cluster that could move."""
    whole = patches.movable & (patches.clusters >= 0)
    tiles = np.rint(patches.points / (FACE_SIZE * patches.scale)) * ~whole[:, None]
    keys = np.column_stack((patches.clusters, 2 * facing + patches.movable, tiles)) @ 1024.0 ** np.arange(
        4, -1, -1
    )
    return np.unique(keys, return_inverse=True)[1]


def _in_turn(groups: Array) -> Array:
    """Indices, taken from the groups in turn until each has given its voters."""
    scrambled = np.arange(len(groups)) * 0.618 % 1.0
    order = np.argsort(groups + scrambled)
    turn = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return order[np.argsort(turn + scrambled)[: np.count_nonzero(turn < VOTERS_PER_FACE)]]


def _agreement(voters: Patches, shifts: Array, surfels: SurfelMap, pose: Pose) -> Array:
    """(shifts, voters), from 0 to 1: how well each shifted patch lies on the map."""
    copies = voters.select(np.tile(np.arange(len(voters)), len(shifts)))
    points = (shifts[:, None] + voters.points).reshape(-1, 3)
    _, planes = surfels.nearest(replace(copies, points=points), pose, 0.0)
    residuals = np.einsum("ij,ij->i", planes[:, :3], pose.apply(points)) - planes[:, 3]
    agreement = np.maximum(1.0 - (residuals / TOLERANCE) ** 2, 0.0) ** 2
    return (agreement * FLAT_SIGMA**2 / np.maximum(planes[:, 4], FLAT_SIGMA**2)).reshape(len(shifts), -1)
