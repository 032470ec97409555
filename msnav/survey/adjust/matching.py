"""Match nearby patches into object planes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from msnav.cloud.voxels import runs, voxel_keys
from msnav.geometry.arrays import Array
from msnav.survey.adjust.factors.planes import Ties
from msnav.survey.adjust.patches import GRID_FROM_MAP, MapPatches
from msnav.survey.georeference import Georeferencer

_CANDIDATES = 4
_FARTHEST_M = 2.5
_OVERLAP = 1.2  # centres may be this many of the larger patch's RMS radii apart
_NORMALS_RAD = math.radians(3.0)
_MOMENT_S = 3.0
_FEWEST_GAPS = 6
_SURE_S = 1.0  # from a good fix
_LEVEL = 0.7  # the least z of a level surface's normal
_WAY_M = 2.2  # to each side of the scanner's path
_LEAST_GROWTH_M, _GROWTH_DEVIATIONS = 0.005, 4.5  # the second in median deviations of the way's own gaps


class GapGate(NamedTuple):
    """So many times a quantile of the gaps."""

    quantile: float
    times: float


_PASS_GATE = GapGate(2 / 3, 3.0)  # high, as the gaps within one pass are near zero
_CONTROL_GATE = GapGate(1 / 3, 6.0)  # low, as many may be to things that have moved


class Slack(NamedTuple):
    """How far apart two sights of one surface may be: a distance, and an angle seen from the scanner."""

    metres: float
    radians: float
    least_m: float  # however well the others agree
    good_fixes: Array  # the times at which GNSS holds the trajectory, in order


class Thinning(NamedTuple):
    """More planes than this would cost time and add nothing."""

    cube_m: float  # one plane in each such cube for each way of facing
    apart_s: float  # sights closer in time than this are one sight


def match(
    patches: MapPatches, control: MapPatches, scanner: Georeferencer, slack: Slack, thinning: Thinning
) -> Ties:
    """The best patch of each place anchors a plane, and the others join it. Control goes first."""
    control = control.select(_unchanged(patches, control, scanner, slack))
    seeds = MapPatches.joined((control, patches))
    is_control = np.arange(len(seeds)) < len(control)
    chosen = _best_of_each_place(seeds, is_control, thinning.cube_m)
    seeds, is_control = seeds.select(chosen), is_control[chosen]
    members, planes = _nearest_plane(patches, seeds, is_control, _gates(patches, seeds, is_control, slack))

    first, last = np.full(len(seeds), np.inf), np.full(len(seeds), -np.inf)
    np.minimum.at(first, planes, patches.times[members])
    np.maximum.at(last, planes, patches.times[members])
    useful = (is_control | (last - first > thinning.apart_s))[planes]
    patches, planes = patches.select(members[useful]), planes[useful]
    patches = replace(patches, sigmas=np.hypot(patches.sigmas, (is_control * seeds.sigmas)[planes]))
    ties = Ties(patches.in_scanner(scanner), planes, seeds.centres, seeds.axes, is_control)
    return ties.select(np.argsort(patches.times, kind="stable"))[0]


def _unchanged(patches: MapPatches, control: MapPatches, scanner: Georeferencer, slack: Slack) -> Array:
    """Which control patches are believed. Grass, leaves and snow lie on open ground, and differ between days.

    They raise whole fields, which can outnumber all else. So a level patch beside the vehicle's way counts
    only if the survey misses it by as much as it misses the way at that moment, where control covers the way.
    """
    believed = np.ones(len(control), bool)
    if not len(control) or not len(patches):
        return believed
    widest = slack.metres + slack.radians * patches.ranges
    members, planes = _nearest_plane(patches, control, believed, np.column_stack((widest, widest)))
    path = scanner.place(patches.times, np.full((len(patches), 3), 1e-9))[0]
    normals, level = control.axes[planes, 0], abs(control.axes[:, 0, 2]) > _LEVEL
    way = cKDTree(path[:, :2]).query(control.centres[:, :2], distance_upper_bound=_WAY_M)[0] < _WAY_M
    rises = np.sum((control.centres[planes] - patches.centres[members]) * normals, axis=1) * np.sign(
        normals[:, 2]
    )
    moments, votes = patches.times[members] // _MOMENT_S, np.zeros(len(members))
    for moment in np.unique(moments):
        now = moments == moment
        on_way = rises[now & (level & way)[planes]]
        votes[now] = 1.0
        if len(on_way) >= _FEWEST_GAPS:
            usual = np.median(on_way)
            gate = max(_GROWTH_DEVIATIONS * np.median(abs(on_way - usual)), _LEAST_GROWTH_M)
            votes[now] = np.where(abs(rises[now] - usual) < gate, 1.0, -1.0)
    return ~level | way | (np.bincount(planes, votes, len(control)) > 0.0)


def _best_of_each_place(patches: MapPatches, favoured: Array, cube_m: float) -> Array:
    places = 4 * voxel_keys(patches.centres @ GRID_FROM_MAP.T, cube_m, 0) + _facing(patches)
    order = np.lexsort((patches.sigmas / patches.spreads[:, 0], ~favoured, places))
    return order[runs(places[order])[:, 0]]


def _gates(patches: MapPatches, seeds: MapPatches, is_control: Array, slack: Slack) -> Array:
    """(n, 2) how far each patch may be from another pass's plane, and from a control plane.

    The first narrows to the misfit that is usual at that moment and for that way of facing. It stays wide
    where the trajectory is off, and keeps a kerb from its road elsewhere. The second narrows to the misfit
    of the whole survey while GNSS is good: control is from another day, and a row of cars parked a little
    further on would pass for an error of the trajectory.
    """
    widest = slack.metres + slack.radians * patches.ranges
    members, planes = _nearest_plane(patches, seeds, is_control, np.column_stack((widest, widest)))
    gaps = _gaps(patches.select(members), seeds.select(planes)) / widest[members]

    def narrowed(groups: Array, counted: Array, rule: GapGate) -> Array:
        own, shares = groups[members[counted]], np.ones(groups.max(initial=0) + 1)
        order = np.lexsort((gaps[counted], own))
        first, last = runs(own[order], _FEWEST_GAPS).T
        usual = gaps[counted][order[first + (rule.quantile * (last - first)).astype(int)]]
        shares[own[order[first]]] = np.minimum(rule.times * usual, 1.0)
        return np.maximum(widest * shares[groups], slack.least_m)

    moments = 3 * (patches.times // _MOMENT_S).astype(int) + _facing(patches)
    local = narrowed(moments, gaps > 0.0, _PASS_GATE)  # not the seeds themselves
    overall = narrowed(_facing(patches), is_control[planes], _CONTROL_GATE)
    before, after = (np.searchsorted(slack.good_fixes, patches.times + side * _SURE_S) for side in (-1, 1))
    return np.column_stack((local, np.where(after > before, np.minimum(local, overall), local)))


def _nearest_plane(
    patches: MapPatches, seeds: MapPatches, is_control: Array, gates: Array
) -> tuple[Array, Array]:
    """The patches that lie in a seed's plane, and that seed."""
    best, planes = np.full(len(patches), np.inf), np.zeros(len(patches), int)
    if len(patches):
        near = cKDTree(seeds.centres).query(patches.centres, _CANDIDATES, distance_upper_bound=_FARTHEST_M)[1]
        for candidates in near.T:
            rows = np.flatnonzero(candidates < len(seeds))
            seed = candidates[rows]
            gate = gates[rows, is_control[seed].astype(int)]
            misfits = _misfits(patches.select(rows), seeds.select(seed), is_control[seed], gate)
            better = misfits < best[rows]
            best[rows[better]], planes[rows[better]] = misfits[better], seed[better]
    members = np.flatnonzero(np.isfinite(best))
    return members, planes[members]


def _misfits(patches: MapPatches, seeds: MapPatches, either_side: Array, gates: Array) -> Array:
    """Infinite where a patch and its seed cannot be one surface."""
    cosines = np.sum(patches.axes[:, 0] * seeds.axes[:, 0], axis=1)
    radii = np.maximum(np.linalg.norm(patches.spreads, axis=1), np.linalg.norm(seeds.spreads, axis=1))
    across = _gaps(patches, seeds) / gates
    along = np.linalg.norm(patches.centres - seeds.centres, axis=1) / (_OVERLAP * radii + gates)
    parallel = np.where(either_side, abs(cosines), cosines) > np.cos(_NORMALS_RAD + gates / patches.ranges)
    return np.where(parallel & (across < 1.0) & (along < 1.0), across + along, np.inf)


def _gaps(patches: MapPatches, seeds: MapPatches) -> Array:
    return abs(np.sum((patches.centres - seeds.centres) * seeds.axes[:, 0], axis=1))


def _facing(patches: MapPatches) -> Array:
    return np.argmax(abs(patches.axes[:, 0]), axis=1)
