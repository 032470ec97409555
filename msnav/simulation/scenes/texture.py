"""Roughness that is fixed to the ground: a height field, laid over its triangles as the rays meet them."""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.simulation.noise import generator
from msnav.simulation.scenes.materials import LABELS

_GROUND = [LABELS.index(name) for name in ("road", "pavement", "terrain", "ballast")]
_CELL_M = 0.25
_CELLS = 1024  # on each side, after which the field repeats
_BLUR_M = 0.15  # humps are about half a metre wide
_PEAK_SIGMAS = 3.0
_LEAST_SLOPE = 0.005  # of a ray against the ground, which bounds the search along it
_HALVINGS = 10


class Texture:
    def __init__(self, seed: int, rms_m: float) -> None:
        noise = generator(seed, "ground texture").standard_normal((_CELLS, _CELLS))
        heights = gaussian_filter(noise, _BLUR_M / _CELL_M, mode="wrap")
        correlation = np.mean(heights[1:] * heights[:-1]) / heights.var()
        sigma = heights.std() * (2 + correlation) / 3  # of the bilinear surface through the nodes
        self._heights = rms_m * np.clip(heights / sigma, -_PEAK_SIGMAS, _PEAK_SIGMAS)
        self._peak = _PEAK_SIGMAS * rms_m

    @staticmethod
    def covers(labels: Array, normals: Array) -> Array:
        """Which hits are on the ground, and on no upright face of it such as a kerb."""
        return np.isin(labels, _GROUND) & (abs(normals[:, 2]) > np.hypot(normals[:, 0], normals[:, 1]))

    def ranges(self, origins: Array, directions: Array, ranges: Array, normals: Array) -> Array:
        """Where rays in ``world`` meet the rough ground, given where they meet the smooth one."""
        slopes = np.maximum(abs(np.sum(directions * normals, axis=1) / normals[:, 2]), _LEAST_SLOPE)
        return _march(self._heights, self._peak, origins, directions, ranges, slopes)


@kernel
def _march(
    heights: Array, peak: float, origins: Array, directions: Array, ranges: Array, slopes: Array
) -> Array:
    """The first root r of (range - r) slope = height(origin + r direction), by steps and then bisection."""
    found = np.empty_like(ranges)
    for i in range(len(ranges)):
        x, y, dx, dy = origins[i, 0], origins[i, 1], directions[i, 0], directions[i, 1]
        smooth, slope = float(ranges[i]), float(slopes[i])
        above, step = max(smooth - peak / slope, 0.0), _CELL_M
        halvings = 0
        while halvings < _HALVINGS:
            r = above + step
            clear = (smooth - r) * slope > _height(heights, x + r * dx, y + r * dy)
            if clear:
                above = r
            if halvings or not clear:
                step, halvings = step / 2, halvings + 1
        found[i] = above + step
    return found


@kernel
def _height(heights: Array, x: float, y: float) -> float:
    i, j = math.floor(x / _CELL_M), math.floor(y / _CELL_M)
    u, v = x / _CELL_M - i, y / _CELL_M - j
    west, east, south, north = i % _CELLS, (i + 1) % _CELLS, j % _CELLS, (j + 1) % _CELLS
    lower = (1 - u) * heights[west, south] + u * heights[east, south]
    upper = (1 - u) * heights[west, north] + u * heights[east, north]
    return (1 - v) * lower + v * upper
