"""Grass and crops: patches on the open ground, which are others on each day."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.stats import rankdata

from msnav.geometry.arrays import Array
from msnav.simulation.noise import generator
from msnav.simulation.scenario import SceneSpec
from msnav.simulation.scenes.materials import GRASS

_CELL_M = 0.5
_CELLS = 512  # on each side, after which the patches repeat
_BLUR_M = 2.0  # patches are five to ten metres wide
_SHORTEST = 0.3  # of the tallest, at a patch's edge
_LEAST_SLOPE = 0.02  # of a ray, which bounds its way through the stalks


class Vegetation:
    """A ray that would meet the ground in a patch stops at any height among the stalks, all alike."""

    def __init__(self, spec: SceneSpec) -> None:
        noise = generator(spec.seed, "vegetation", spec.day).standard_normal((_CELLS, _CELLS))
        ranks = rankdata(gaussian_filter(noise, _BLUR_M / _CELL_M, mode="wrap")) / _CELLS**2
        heights = np.interp(ranks, (0.0, spec.vegetation_share), (1.0, _SHORTEST), right=0.0)
        self._heights = spec.vegetation_m * heights.reshape(_CELLS, _CELLS)

    def shorten(
        self, origins: Array, directions: Array, ranges: Array, labels: Array, rng: np.random.Generator
    ) -> None:
        """Change the ``ranges`` of rays in ``world`` in place. A ray that met nothing has the label -1."""
        rays = np.flatnonzero(labels == GRASS.label)
        places = origins[rays, :2] + ranges[rays, None] * directions[rays, :2]
        east, north = (np.floor(places / _CELL_M).astype(int) % _CELLS).T
        heights = self._heights[east, north] * rng.random(len(rays))
        ranges[rays] -= heights / np.maximum(abs(directions[rays, 2]), _LEAST_SLOPE)
