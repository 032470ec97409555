"""The methods of the thesis on RILA (docs/references.md): ICP of a run, its poles, its sections or its path.

Each is point-to-point. An iteration pairs each source point p with its nearest reference point q, and takes
the rotation R and the shift t that minimise sum |R p + t - q|^2, by Kabsch's singular value decomposition.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation, Slerp

from msnav.cloud.correction import Correction, interpolate
from msnav.cloud.store import TileStore, TileView
from msnav.cloud.voxels import TIME
from msnav.geometry import so3
from msnav.geometry.arrays import Array
from msnav.survey.align.executor import CannotAlign, Executor
from msnav.survey.align.fit import Fit, path_of
from msnav.survey.align.poles import off_ground, poles_in
from msnav.survey.align.trajectory import RunPath

FARTHEST_MATCH_M = 1.0
ITERATIONS = 30
_SETTLED_M = 1e-4
_FEWEST_MATCHES = 10
_TASK_S = 2.0  # sections are shared out in groups about this long
_TILE_POINTS, _SECTION_POINTS = 800, 100  # the sample of the source has so many for each,
_FEWEST_POINTS = 4000  # and so many in a task
_MOST_TILES = 60  # of one section; a longer one is fitted on tiles spread along it, to keep memory flat
# A section's fit: its centre and that centre's shift in metres, its rotation vector, and its matches.
_CENTRE, _SHIFT, _TURN, _MATCHES, _FIT = slice(0, 3), slice(3, 6), slice(6, 9), 9, 10


def icp(points: Array, sections: Array, count: int, targets: Array) -> Array:
    """(count, _FIT): a rigid fit of each section's points on its own."""

    def sums(which: Array, values: Array) -> Array:
        return np.column_stack([np.bincount(which, column, count) for column in values.T])

    tree = cKDTree(targets, balanced_tree=False, compact_nodes=False)
    centres = sums(sections, points) / np.maximum(np.bincount(sections, minlength=count), 1)[:, None]
    arms, turns, places = points - centres[sections], np.tile(np.eye(3), (count, 1, 1)), centres.copy()
    moving, matches = np.ones(count, bool), np.zeros(count)
    for _ in range(ITERATIONS):
        which, ours = sections[moving[sections]], arms[moving[sections]]
        moved = so3.rotate(turns[which], ours) + places[which]
        distances, nearest = tree.query(moved, distance_upper_bound=FARTHEST_MATCH_M)
        found = np.isfinite(distances)
        which, ours, theirs = which[found], ours[found], targets[nearest[found]]
        matches[moving] = np.bincount(which, minlength=count)[moving]
        moving &= matches >= _FEWEST_MATCHES
        our_mean, their_mean = (sums(which, x) / np.maximum(matches, 1)[:, None] for x in (ours, theirs))
        products = (theirs - their_mean[which])[:, :, None] * ours[:, None, :]
        left, _, right = np.linalg.svd(sums(which, products.reshape(-1, 9)).reshape(-1, 3, 3))
        left[:, :, 2] *= np.linalg.det(left @ right)[:, None]  # Kabsch's solution, never a mirror image
        new_turns = left @ right
        new_places = their_mean - so3.rotate(new_turns, our_mean)
        change = abs(new_places - places).max(axis=1) + 10.0 * abs(new_turns - turns).max(axis=(1, 2))
        turns[moving], places[moving] = new_turns[moving], new_places[moving]
        moving &= change > _SETTLED_M
        if not moving.any():
            break
    return np.c_[centres, places - centres, Rotation.from_matrix(turns).as_rotvec(), matches]


@dataclass(frozen=True, eq=False)
class _Group:
    edges: Array  # (n + 1,) of its sections
    source: list[TileView]
    reference: list[TileView]
    no_ground: bool


def _fit_group(group: _Group) -> Array:
    count, (first, last) = len(group.edges) - 1, group.edges[[0, -1]]
    samples, targets, margin = [], [np.empty((0, 3))], 2 * FARTHEST_MATCH_M
    kept: Callable[[Array], Array] = off_ground if group.no_ground else np.asarray
    for source, reference in zip(group.source, group.reference, strict=True):
        rows = kept(source.rows(0))
        rows = rows[(rows[:, TIME] >= first) & (rows[:, TIME] < last)]
        if len(rows):
            others = kept(reference.rows(0, margin))[:, :3]
            low, high = rows[:, :2].min(axis=0) - margin, rows[:, :2].max(axis=0) + margin
            targets.append(others[((others[:, :2] > low) & (others[:, :2] < high)).all(axis=1)])
            samples.append(rows[:, :4])
    if not samples:
        return np.zeros((count, _FIT))
    rows = np.concatenate(samples)
    wanted = max(_FEWEST_POINTS, _TILE_POINTS * len(samples), _SECTION_POINTS * count)
    rows = rows[np.sort(np.random.default_rng(0).permutation(len(rows))[:wanted])]
    sections = np.searchsorted(group.edges, rows[:, TIME], "right") - 1
    return icp(rows[:, :3], sections, count, np.concatenate(targets))


def _as_fit(run: RunPath, source: TileStore, middles: Array, fits: Array, matched: str) -> Fit:
    """Shifts are interpolated along straight lines and turns by SLERP, between the sections' middles."""
    fitted = fits[:, _MATCHES] >= _FEWEST_MATCHES
    if not fitted.any():
        raise CannotAlign(f"No {matched} of the source match the reference. Try another --method.")
    path, knots, fits = path_of(run, source, middles), middles[fitted], fits[fitted]
    turns = Rotation.from_rotvec(fits[:, _TURN])
    turns = Slerp(knots, turns)(path.clip(knots[0], knots[-1])) if len(knots) > 1 else turns[[0] * len(path)]
    between, places = interpolate(path, knots, fits), run.places_at(path)
    arms = places - between[:, _CENTRE]
    shifts = between[:, _SHIFT] + turns.apply(arms) - arms
    return Fit(Correction(path, np.c_[shifts, turns.as_rotvec()], places), knots)


def align_sections(
    run: RunPath,
    source: TileStore,
    reference: TileStore,
    executor: Executor,
    count: int,
    no_ground: bool = False,
) -> Fit:
    """With one section, this is the rigid method."""
    edges = np.linspace(source.span[0], source.span[1] + 1e-3, count + 1)
    tiles = [tile for tile in source.tiles if reference.reaches(tile)]
    spans = np.array([source.span_in(tile, around=False) for tile in tiles])
    step = math.ceil(_TASK_S / (edges[1] - edges[0]))

    def groups() -> list[tuple[int, _Group]]:
        found = []
        for first in range(0, count, step):
            part = edges[first : first + step + 1]
            within = np.flatnonzero((spans[:, 0] < part[-1]) & (spans[:, 1] >= part[0]))
            if len(within) > _MOST_TILES:
                within = np.sort(np.random.default_rng(0).permutation(within)[:_MOST_TILES])
            ours, theirs = ([store.view(tiles[i], [0]) for i in within] for store in (source, reference))
            found.append((first, _Group(part, ours, theirs, no_ground)))
        return found

    fits = executor.summed(_fit_group, groups, np.zeros((count, _FIT)))
    return _as_fit(run, source, 0.5 * (edges[1:] + edges[:-1]), fits, "points")


def align_trajectories(run: RunPath, source: TileStore, reference: Array, count: int) -> Fit:
    """Sections of the trajectory onto the (n, 3) places of a better one, along the same track.

    Only the shifts are kept: a section is nearly a line, which leaves the turn about it open.
    """
    edges = np.linspace(source.span[0], source.span[1] + 1e-3, count + 1)
    within = (run.seconds >= edges[0]) & (run.seconds < edges[-1])
    sections = np.searchsorted(edges, run.seconds[within], "right") - 1
    fits = icp(run.poses.positions[within], sections, count, reference)
    fits[:, _TURN] = 0.0
    return _as_fit(
        run, source, 0.5 * (edges[1:] + edges[:-1]), fits, f"sections of {_FEWEST_MATCHES} poses or more"
    )


def align_poles(run: RunPath, source: TileStore, reference: TileStore, executor: Executor) -> Fit:
    tiles = [tile for tile in source.tiles if reference.reaches(tile)]
    views = [store.view(tile, [0]) for store in (source, reference) for tile in tiles]
    found = executor.pool.map(poles_in, views, executor.progress)
    ours, theirs = np.concatenate(found[: len(tiles)]), np.concatenate(found[len(tiles) :])
    both = len(ours) and len(theirs)
    fits = icp(ours, np.zeros(len(ours), int), 1, theirs) if both else np.zeros((1, _FIT))
    return _as_fit(run, source, np.array([np.mean(source.span)]), fits, "poles")
