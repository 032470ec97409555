"""Cloud-to-cloud distances, as histograms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from msnav.cloud.moments import fit_planes
from msnav.cloud.store import TileStore, TileView
from msnav.geometry.arrays import Array
from msnav.survey.align.executor import Executor

FARTHEST_M = 2.0  # a point with no neighbour this near lies outside the overlap
EDGES_M = np.r_[0.0, np.geomspace(1e-4, FARTHEST_M, 500)]
_NEIGHBOURS = 8  # through which the other cloud's surface is laid
_SAMPLE, _SPARSEST = 30_000, 100  # about so many points are measured, and at least one in so many


@dataclass(frozen=True, eq=False)
class Distances:
    """Counts between ``EDGES_M``. The first depends on how dense the clouds are; the second hardly does."""

    to_point: Array
    to_surface: Array
    outside: float

    @property
    def overlap(self) -> float:
        return float(self.to_point.sum() / max(self.to_point.sum() + self.outside, 1))


def figures(counts: Array) -> dict[str, float]:
    middles, total = 0.5 * (EDGES_M[1:] + EDGES_M[:-1]), max(counts.sum(), 1)
    median, most = np.interp((0.5, 0.95), np.r_[0, np.cumsum(counts)] / total, EDGES_M)
    return {"median": median, "p95": most, "rms": float(np.sqrt(counts @ middles**2 / total))}


def _measure_tile(task: tuple[TileView, list[TileView], int]) -> Array:
    source, others, stride = task
    points, counts = source.rows(0)[::stride, :3], np.zeros((2, len(EDGES_M)))
    near = [view.rows(0, FARTHEST_M + source.reach + view.reach) for view in others]
    targets = np.concatenate([np.empty((0, 5)), *near])
    counts[0, -1] = len(points)
    if len(points) and len(targets) >= _NEIGHBOURS:
        tree = cKDTree(targets[:, :3], leafsize=64, balanced_tree=False, compact_nodes=False)
        distances, nearest = tree.query(points, _NEIGHBOURS, distance_upper_bound=2 * FARTHEST_M)
        inside = (distances[:, 0] < FARTHEST_M) & np.isfinite(distances[:, -1])
        spans = _NEIGHBOURS * (np.arange(inside.sum())[:, None] + (0, 1))
        fits = fit_planes(targets[nearest[inside].ravel()], spans)
        heights = np.sum((fits.means[:, :3] - points[inside]) * fits.axes[:, 0], axis=1)
        counts[0] = np.r_[np.histogram(distances[inside, 0], EDGES_M)[0], len(points) - inside.sum()]
        counts[1, :-1] = np.histogram(np.abs(heights), EDGES_M)[0]
    return counts


def measure(source: TileStore, others: list[TileStore], executor: Executor) -> Distances:
    """From a sample of one cloud's finest centroids to those of the others."""
    stride = min(source.size // _SAMPLE + 1, _SPARSEST)

    def tasks() -> list[tuple[int, tuple[TileView, list[TileView], int]]]:
        return [
            (0, (source.view(tile, [0]), [o.view(tile, [0]) for o in others if o.reaches(tile)], stride))
            for tile in source.tiles
        ]

    counts = executor.summed(_measure_tile, tasks, np.zeros((2, len(EDGES_M))))
    return Distances(counts[0, :-1], counts[1, :-1], counts[0, -1])
