"""How good a cloud is, judged by itself: how thin its planes are, and how well its passes agree in height.

The 0.25 m voxels and the 5 % trim are those of Pöppl et al. (docs/references.md).
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from msnav.cloud.moments import fit_planes
from msnav.cloud.voxels import by_voxel, rows_of, runs, voxel_keys
from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.survey.adjust.store import Points
from msnav.survey.georeference import Georeferencer

VOXEL_M = 0.25
TRIM_PERCENT = 5.0
_FEWEST_POINTS = 10  # a plane through fewer would flatter them
_SAMPLE_POINTS = 4_000_000
_COLUMN_M = 2.0  # the sample is made of whole columns, so that its voxels have all their points
_GROUND_CELL_M = 0.5
_PASS_GAP_S = 5.0
_GROUND_THICKNESS_M = 0.015  # in one pass; grass and kerbs are thicker
_GROUND_SPREAD_M = 0.08
_GROUND_COSINE = 0.96
_OTHER_SURFACE_M = 0.4  # two passes this far apart saw different things, such as a passing car's roof


@dataclass(frozen=True, eq=False)
class Quality:
    distances: Array  # of points from their voxel's plane, signed
    places: Array  # (n, 2) of ground cells that several passes saw
    differences: Array  # (n,) their highest pass minus their lowest
    to_control: Array | None = None  # of points from the plane of the control cloud's voxel, signed

    def figures(self) -> dict[str, float | int | None]:
        distances, differences = self.distances, self.differences
        figures: dict[str, float | int | None] = {
            "plane_rmse_m": _rms(_trimmed(distances)),
            "plane_rmse_all_m": _rms(distances),
            "plane_points": len(distances),
            "pass_height_difference_m": float(np.percentile(differences, 95)) if len(differences) else None,
            "pass_height_median_m": float(np.median(differences)) if len(differences) else None,
            "pass_height_cells": len(differences),
        }
        if self.to_control is not None:
            figures["control_rmse_m"] = _rms(_trimmed(self.to_control))
            figures |= {"control_rmse_all_m": _rms(self.to_control), "control_points": len(self.to_control)}
        return figures


@dataclass(frozen=True, eq=False)
class VoxelPlanes:
    """The planes through the voxels of a control cloud, planar or not."""

    keys: Array  # (n,) rising
    centres: Array  # (n, 3)
    normals: Array  # (n, 3)

    @staticmethod
    def of(positions: Array) -> VoxelPlanes:
        order, keys = by_voxel(positions, VOXEL_M, stable=False)
        spans = runs(keys, _FEWEST_POINTS)
        fits = fit_planes(np.column_stack((positions, np.zeros(len(positions))))[order], spans)
        return VoxelPlanes(keys[spans[:, 0]], fits.means[:, :3], fits.axes[:, 0])

    def distances(self, positions: Array) -> Array:
        """Of the points that lie in one of the voxels."""
        keys = voxel_keys(positions, VOXEL_M, 0)
        voxels = np.searchsorted(self.keys, keys)
        inside = np.r_[self.keys, -1][voxels] == keys
        offsets = positions[inside] - self.centres[voxels[inside]]
        return np.sum(offsets * self.normals[voxels[inside]], axis=1).astype(np.float32)


class Sample:
    """The raw points that fall in some columns of ``map``, picked at random."""

    def __init__(self, expected: int) -> None:
        self._share = min(_SAMPLE_POINTS / max(expected, 1), 1.0)
        self._times, self._points = [np.zeros(0)], [np.zeros((0, 3), np.float32)]

    def add(self, block: Points, positions: Array) -> None:
        rows = _in_sample(positions, self._share)
        self._times.append(block.times[rows])
        self._points.append(block.points[rows].astype(np.float32))

    def planes_of(self, blocks: Iterable[Array], count: int) -> VoxelPlanes:
        """Of another cloud in the same columns, from its ``count`` positions. A very dense one is thinned."""
        stride = int(count * self._share / (2 * _SAMPLE_POINTS)) + 1
        kept = [block[_in_sample(block, self._share)[::stride]] for block in blocks]
        return VoxelPlanes.of(np.concatenate(kept))

    def quality(self, scanner: Georeferencer, control: VoxelPlanes | None = None) -> Quality:
        self._times, self._points = [np.concatenate(self._times)], [np.concatenate(self._points)]
        positions, placed = scanner.place(self._times[0], self._points[0])
        points = np.column_stack((positions, self._times[0]))[placed]
        to_control = control.distances(positions[placed]) if control else None
        return Quality(plane_distances(points), *pass_differences(points), to_control)


def plane_distances(points: Array) -> Array:
    """Of (n, 4) points with times. Every voxel with enough points counts, planar or not."""
    order, keys = by_voxel(points[:, :3], VOXEL_M, stable=False)
    points, spans = points.take(order, axis=0), runs(keys, _FEWEST_POINTS)
    fits, (rows, voxels) = fit_planes(points, spans), rows_of(spans)
    offsets = points.take(rows, axis=0) - fits.means.take(voxels, axis=0)
    return np.einsum("ni,ni->n", offsets[:, :3], fits.axes[:, 0].take(voxels, axis=0)).astype(np.float32)


def pass_differences(points: Array) -> tuple[Array, Array]:
    """For each square of bare ground, each pass's own plane gives a height at the square's middle."""
    by_time = np.argsort(points[:, 3], kind="stable")
    order, keys = by_voxel(points[by_time, :2], _GROUND_CELL_M)
    points = points.take(by_time[order], axis=0)
    visits = np.cumsum((np.diff(keys, prepend=-1) != 0) | (np.diff(points[:, 3], prepend=0.0) > _PASS_GAP_S))
    spans = runs(visits, _FEWEST_POINTS)
    fits = fit_planes(points, spans)
    ground = (fits.spreads[:, 0] < _GROUND_THICKNESS_M) & (fits.spreads[:, 1] > _GROUND_SPREAD_M)
    ground &= abs(fits.axes[:, 0, 2]) > _GROUND_COSINE
    means, normals = fits.means[ground], fits.axes[ground, 0]
    if not len(means):
        return np.zeros((0, 2)), np.zeros(0)
    middles = (np.floor(means[:, :2] / _GROUND_CELL_M) + 0.5) * _GROUND_CELL_M
    heights = means[:, 2] - np.sum((middles - means[:, :2]) * normals[:, :2], axis=1) / normals[:, 2]
    starts, ends = runs(keys[spans[ground, 0]]).T
    differences = np.maximum.reduceat(heights, starts) - np.minimum.reduceat(heights, starts)
    compared = (ends - starts > 1) & (differences < _OTHER_SURFACE_M)
    return middles[starts[compared]], differences[compared]


def _trimmed(distances: Array) -> Array:
    if not len(distances):
        return distances
    low, high = np.percentile(distances, (TRIM_PERCENT, 100.0 - TRIM_PERCENT))
    return distances[(distances >= low) & (distances <= high)]


def _rms(values: Array) -> float | None:
    return float(np.sqrt(np.mean(np.square(values, dtype=float)))) if len(values) else None


@kernel
def _in_sample(positions: Array, share: float) -> Array:
    rows, count = np.empty(len(positions), np.int64), 0
    for i in range(len(positions)):
        x, y = math.floor(positions[i, 0] / _COLUMN_M), math.floor(positions[i, 1] / _COLUMN_M)
        # Multiples of two irrational numbers, which spread the chosen columns evenly.
        if (x * 3242174889 + y * 2447445414) & 0xFFFFFFFF < share * 2.0**32:
            rows[count] = i
            count += 1
    return rows[:count]
