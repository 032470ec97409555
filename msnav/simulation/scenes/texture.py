"""Roughness that is fixed to the ground: a height field, laid over its triangles as the rays meet them."""

from __future__ import annotations

import math

import numpy as np
from scipy.ndimage import gaussian_filter

from msnav.geometry.arrays import Array
from msnav.geometry.compiled import kernel
from msnav.simulation.noise import generator
from msnav.simulation.scenes.materials import LABELS

# What each kind of roughness covers, and the size of its cells in metres.
_KINDS = {"ground": (("road", "pavement", "terrain", "ballast"), 0.25), "ballast": (("ballast",), 0.03)}
_CELLS = 1024  # on each side, after which the field repeats
_BLUR_CELLS = 0.6  # humps are about two cells wide
_PEAK_SIGMAS = 3.0
_LEAST_SLOPE = 0.005  # of a ray against the ground, which bounds the search along it
_HALVINGS = 10


class Texture:
    def __init__(self, seed: int, rms_m: float, kind: str = "ground") -> None:
        names, self._cell = _KINDS[kind]
        self._labels = [LABELS.index(name) for name in names]
        noise = generator(seed, f"{kind} texture").standard_normal((_CELLS, _CELLS))
        heights = gaussian_filter(noise, _BLUR_CELLS, mode="wrap")
        correlation = np.mean(heights[1:] * heights[:-1]) / heights.var()
        sigma = heights.std() * (2 + correlation) / 3  # of the bilinear surface through the nodes
        self._heights = rms_m * np.clip(heights / sigma, -_PEAK_SIGMAS, _PEAK_SIGMAS)
        self._peak = _PEAK_SIGMAS * rms_m

    def covers(self, labels: Array, normals: Array) -> Array:
        """Which hits are on the ground, and on no upright face of it such as a kerb."""
        return np.isin(labels, self._labels) & (abs(normals[:, 2]) > np.hypot(normals[:, 0], normals[:, 1]))

    def ranges(self, origins: Array, directions: Array, ranges: Array, normals: Array) -> Array:
        """Where rays in ``world`` meet the rough ground, given where they meet the smooth one."""
        slopes = np.maximum(abs(np.sum(directions * normals, axis=1) / normals[:, 2]), _LEAST_SLOPE)
        return _march(self._heights, self._cell, self._peak, origins, directions, ranges, slopes)


@kernel
def _march(
    heights: Array, cell: float, peak: float, origins: Array, directions: Array, ranges: Array, slopes: Array
) -> Array:
    """The first root r of (range - r) slope = height(origin + r direction), by steps and then bisection."""
    found = np.empty_like(ranges)
    for i in range(len(ranges)):
        x, y, dx, dy = origins[i, 0], origins[i, 1], directions[i, 0], directions[i, 1]
        smooth, slope = float(ranges[i]), float(slopes[i])
        above, step = max(smooth - peak / slope, 0.0), cell
        halvings = 0
        while halvings < _HALVINGS:
            r = above + step
            clear = (smooth - r) * slope > _height(heights, (x + r * dx) / cell, (y + r * dy) / cell)
            if clear:
                above = r
            if halvings or not clear:
                step, halvings = step / 2, halvings + 1
        found[i] = above + step
    return found


@kernel
def _height(heights: Array, x: float, y: float) -> float:
    """At a place that is given in cells."""
    i, j = math.floor(x), math.floor(y)
    u, v = x - i, y - j
    west, east, south, north = i % _CELLS, (i + 1) % _CELLS, j % _CELLS, (j + 1) % _CELLS
    lower = (1 - u) * heights[west, south] + u * heights[east, south]
    upper = (1 - u) * heights[west, north] + u * heights[east, north]
    return (1 - v) * lower + v * upper
