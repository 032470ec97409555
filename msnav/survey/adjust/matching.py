"""Match nearby patches into object planes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from msnav.geometry.arrays import Array
from msnav.survey.adjust.cells import cell_keys, runs
from msnav.survey.adjust.patches import Patches
from msnav.survey.adjust.planes import Ties
from msnav.survey.georeference import Georeferencer

_CANDIDATES = 4
_FARTHEST_M = 2.5
_OVERLAP = 1.2  # centres may be this many of the larger patch's RMS radii apart
_NORMALS_RAD = math.radians(4.0)


class Slack(NamedTuple):
    """How far apart two sights of one surface may be: a distance, and an angle seen from the scanner."""

    metres: float
    radians: float


class Thinning(NamedTuple):
    """More planes than this would cost time and add nothing."""

    cube_m: float  # one plane in each such cube for each way of facing
    apart_s: float  # sights closer in time than this are one sight


def match(
    patches: Patches, control: Patches, scanner: Georeferencer, slack: Slack, thinning: Thinning
) -> Ties:
    """The best patch of each place anchors a plane, and the others join it. Control goes first."""
    seeds = Patches.joined((control, patches))
    is_control = np.arange(len(seeds)) < len(control)
    chosen = _best_of_each_place(seeds, is_control, thinning.cube_m)
    seeds, is_control = seeds.select(chosen), is_control[chosen]
    members, planes = _nearest_plane(patches, seeds, is_control, slack)

    first, last = np.full(len(seeds), np.inf), np.full(len(seeds), -np.inf)
    np.minimum.at(first, planes, patches.times[members])
    np.maximum.at(last, planes, patches.times[members])
    useful = (is_control | (last - first > thinning.apart_s))[planes]
    patches, planes = patches.select(members[useful]), planes[useful]
    patches = replace(patches, sigmas=np.hypot(patches.sigmas, (is_control * seeds.sigmas)[planes]))
    ties = Ties(patches.in_scanner(scanner), planes, seeds.centres, seeds.axes, is_control)
    return ties.select(np.argsort(patches.times, kind="stable"))[0]


def _best_of_each_place(patches: Patches, favoured: Array, cube_m: float) -> Array:
    facing = np.argmax(abs(patches.axes[:, 0]), axis=1)
    places = 4 * cell_keys(np.ascontiguousarray(patches.centres), cube_m, 0) + facing
    order = np.lexsort((patches.sigmas / patches.spreads[:, 0], ~favoured, places))
    return order[runs(places[order])[:, 0]]


def _nearest_plane(patches: Patches, seeds: Patches, is_control: Array, slack: Slack) -> tuple[Array, Array]:
    """The patches that lie in a seed's plane, and that seed."""
    best, planes = np.full(len(patches), np.inf), np.zeros(len(patches), int)
    if len(patches):
        near = cKDTree(seeds.centres).query(patches.centres, _CANDIDATES, distance_upper_bound=_FARTHEST_M)[1]
        for candidates in near.T:
            rows = np.flatnonzero(candidates < len(seeds))
            seed = candidates[rows]
            misfits = _misfits(patches.select(rows), seeds.select(seed), is_control[seed], slack)
            better = misfits < best[rows]
            best[rows[better]], planes[rows[better]] = misfits[better], seed[better]
    members = np.flatnonzero(np.isfinite(best))
    return members, planes[members]


def _misfits(patches: Patches, seeds: Patches, either_side: Array, slack: Slack) -> Array:
    """Infinite where a patch and its seed cannot be one surface."""
    offsets, cosines = patches.centres - seeds.centres, np.sum(patches.axes[:, 0] * seeds.axes[:, 0], axis=1)
    normals = 0.5 * (seeds.axes[:, 0] + np.sign(cosines)[:, None] * patches.axes[:, 0])
    gates = slack.metres + slack.radians * 0.5 * (patches.ranges + seeds.ranges)
    radii = np.maximum(np.linalg.norm(patches.spreads, axis=1), np.linalg.norm(seeds.spreads, axis=1))
    across = abs(np.sum(offsets * normals, axis=1)) / gates
    along = np.linalg.norm(offsets, axis=1) / (_OVERLAP * radii + gates)
    parallel = np.where(either_side, abs(cosines), cosines) > math.cos(_NORMALS_RAD + slack.radians)
    return np.where(parallel & (across < 1.0) & (along < 1.0), across + along, np.inf)
